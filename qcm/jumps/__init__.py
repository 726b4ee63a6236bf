"""Quantum trajectories: a Lindblad equation as the mean over kets that jump at random."""
