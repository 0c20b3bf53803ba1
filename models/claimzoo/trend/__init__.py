"""Levels that change over time, with credibility across periods and segments (Korn, 2018)."""
