"""One step: products of maps, Magnus, Runge–Kutta and diagonalisation."""
