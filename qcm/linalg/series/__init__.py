"""Exact exponentials, from products with the matrix alone."""
