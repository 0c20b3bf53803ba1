"""A package, so that its cluster and pools close when its tests end."""
