"""Correlation functions and their spectra."""
