"""Families of matrices H₀, H₁, …: their layouts in memory, their bounds and their structure."""
