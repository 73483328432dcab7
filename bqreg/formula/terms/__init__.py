"""Each kind of term as arrays, and the design that they make up."""
