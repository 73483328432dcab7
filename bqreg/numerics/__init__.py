"""Numerical tools that know no model: chains, convergence, linear algebra and the compiler."""
