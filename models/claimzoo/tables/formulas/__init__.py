"""From the text of a formula to a design matrix, with no code run from it."""
