"""Numba kernels: the likelihood of `pymc_model` made fast, and the recursions on the states."""
