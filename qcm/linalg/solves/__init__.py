"""Rational maps of a matrix, by one solver for each structure."""
