"""One run: the stepper, its outputs, its warnings and its result."""
