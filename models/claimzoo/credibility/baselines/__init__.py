"""The point estimators, backfitting and Monte Carlo EM, and their standard errors."""
