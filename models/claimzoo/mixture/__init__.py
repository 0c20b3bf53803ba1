"""Finite mixtures for the size of a claim (Teodorescu, 2009)."""
