"""Model files: a model, a state, times, options and observables, in TOML or JSON."""
