"""Structure analysis and compiled kernels. Nothing here knows of time or of models."""
