"""Pictures of a fitted trend."""
