"""Fits by the Laplace approximation, and the search for terms that it makes affordable."""
