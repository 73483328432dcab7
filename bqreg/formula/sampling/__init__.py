"""How the rows of a table were sampled, and which of them a model is about."""
