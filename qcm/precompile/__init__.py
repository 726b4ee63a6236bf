"""Compiling the kernels of ordinary calls ahead of their first use."""
