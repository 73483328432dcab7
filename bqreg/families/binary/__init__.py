"""Binary responses: the sign of a latent Laplace response whose scale is fixed at 1."""
