"""Judging and combining fits of any model."""
