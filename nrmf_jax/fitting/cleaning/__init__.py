"""Cleaning takes that already have rotations."""
