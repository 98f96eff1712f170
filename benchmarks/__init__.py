"""Measurements of the library. Each runs as `python -m benchmarks.NAME`."""
