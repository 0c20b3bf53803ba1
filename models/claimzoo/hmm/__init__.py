"""Hidden Markov models of claims: one series (Oflaz, 2016) or policyholder panels (Berry)."""
