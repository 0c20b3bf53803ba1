"""Validating and encoding the user's tables."""
