"""Hierarchical credibility pricing (Høiback, 2022)."""
