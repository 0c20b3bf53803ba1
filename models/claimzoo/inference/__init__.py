"""What every model shares: the NUTS and EM drivers, diagnostics, the fit and its file."""
