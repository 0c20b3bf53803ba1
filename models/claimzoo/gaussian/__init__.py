"""What every latent Gaussian model shares: IRLS, Laplace's approximation and NUTS's coordinates."""
