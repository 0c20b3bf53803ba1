"""Levels that change over time, with credibility across periods and segments (Korn, 2018)."""

from claimzoo.trend.development import cape_cod_weights
from claimzoo.trend.encodings import drift_encoding, walk_encoding

__all__ = ["cape_cod_weights", "drift_encoding", "walk_encoding"]
