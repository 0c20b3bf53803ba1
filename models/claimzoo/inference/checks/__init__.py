"""Whether a fit suits its table: predictive checks, misfits, LOO and prior sensitivity."""
