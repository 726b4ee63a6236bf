"""Measurements of speed and accuracy. From the project's root: python -m benchmarks.NAME."""
