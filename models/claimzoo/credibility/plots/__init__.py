"""Pictures of a credibility fit."""
