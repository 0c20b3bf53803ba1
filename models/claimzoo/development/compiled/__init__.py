"""The log posteriors that the default sampler calls."""
