"""From draws to premiums, scores and tariffs."""
