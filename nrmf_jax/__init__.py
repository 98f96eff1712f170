"""Learned priors of human pose and motion in JAX."""
