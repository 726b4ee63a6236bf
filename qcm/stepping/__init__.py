"""Which steps to take: the error estimate, its budget, the windows and the choice of method."""
