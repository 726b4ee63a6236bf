"""Scalar functions of time."""
