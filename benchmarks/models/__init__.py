"""The accuracy of each kind of model, and which of them combine."""
