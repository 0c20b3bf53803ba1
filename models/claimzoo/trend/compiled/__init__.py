"""The log posterior that the default sampler calls."""
