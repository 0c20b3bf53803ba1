"""Pictures of a fitted mixture, each against the claims as they were reported."""
