"""From a design, levels and priors to a sampler's problem, and back to the data's units."""
