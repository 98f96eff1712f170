"""Filters for takes that already have rotations, at their own frame rate.

They work on tracks: one for each joint's quaternion, and a last one for the root's position, whose fourth component is
zero. Tracks are always finite, and a mask says which of their values are known. A take is padded with its mirror image
in time, and `frames` is its own length.
"""
