"""From two fits and some rows to scenarios, each with a count and a payment on one claim."""
