"""Fitting to a detector's keypoints and a regressor's estimates."""
