"""The lowest eigenvalues and eigenvectors of large Hermitian matrices."""
