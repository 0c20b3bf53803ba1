"""From draws to levels, forecasts and scores."""
