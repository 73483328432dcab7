"""Data-augmentation Gibbs sampling, for any problem."""
