"""Measurements of speed and accuracy. Run them from the project's root: python -m benchmarks.NAME."""
