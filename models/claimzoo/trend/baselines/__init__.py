"""The point estimators, the elastic net and the smoothers, and their standard errors."""
