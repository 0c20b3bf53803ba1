"""Read tables as people really save them."""

from claimzoo.tables.reading.table import read_table

__all__ = ["read_table"]
