"""Methods, step control, and the loop that turns a model and a state into a result."""
