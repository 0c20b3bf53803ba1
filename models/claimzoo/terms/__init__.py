"""The parts that add up to a linear predictor: one file for each kind."""
