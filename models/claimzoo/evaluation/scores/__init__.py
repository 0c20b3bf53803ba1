"""Scores of fits on the same rows, from which `compare` ranks them and `stack` weighs them."""
