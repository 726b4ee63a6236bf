"""Steady and periodic states of master equations."""
