"""Fitting motion to observations."""
