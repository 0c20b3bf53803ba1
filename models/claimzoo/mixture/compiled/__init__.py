"""Numba kernels: the likelihood of `pymc_model` made fast, and EM's step."""
