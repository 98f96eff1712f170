"""The steps of `clean_motion` before its fit.

The filters work on a window of tracks: one for each joint's quaternion, and a last one for the root's position, whose
fourth component is zero. Tracks are always finite, and a mask says which of their values are known. A take of fewer
`frames` than the window's `size` is padded with its mirror image in time.
"""
