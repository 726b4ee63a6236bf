"""Splittings of a family into two parts, A and B, whose exact exponentials are each cheap."""
