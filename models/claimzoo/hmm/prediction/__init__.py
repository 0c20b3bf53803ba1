"""What draws of the parameters imply for given rows: their states, claims and premiums."""
