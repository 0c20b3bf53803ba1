"""Mixtures of fits."""
