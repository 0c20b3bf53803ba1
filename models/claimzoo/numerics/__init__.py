"""Compilation, special functions and array types shared by every kernel."""
