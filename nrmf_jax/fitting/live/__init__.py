"""Tracking one frame at a time: the initialiser on the last second, and the solver on the last few frames."""
