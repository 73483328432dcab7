"""Each kind of model, with its own result, plots and kernels. Families do not import each other."""
