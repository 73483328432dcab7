"""What a change in the covariates does to the quantiles: of each row, and of the whole population."""
