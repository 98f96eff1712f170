"""Accuracy of fits against tuned baselines."""
