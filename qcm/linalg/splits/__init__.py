"""A family as two parts, A and B, whose exact exponentials are cheap to take in turn."""
