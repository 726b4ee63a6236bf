"""Products of exponentials of a family of matrices, forwards and backwards, by any solver."""
