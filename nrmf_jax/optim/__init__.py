"""Transforms for optax on pytrees that mix rotations and vectors."""
