"""One module per model family: design and prior in, result out."""
