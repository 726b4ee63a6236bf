"""Changes to a basis in which a matrix is diagonal."""
