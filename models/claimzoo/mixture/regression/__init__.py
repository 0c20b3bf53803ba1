"""Claim sizes with covariates: a scale for each row, and weights that vary by row."""
