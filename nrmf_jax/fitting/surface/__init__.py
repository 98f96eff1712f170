"""Fitting to markers and point clouds on the body's surface."""
