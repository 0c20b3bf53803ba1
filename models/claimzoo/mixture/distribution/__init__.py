"""The distribution of a claim under given parameters, in NumPy, for many draws at once."""
