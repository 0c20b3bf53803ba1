"""Pictures of a fitted HMM."""
