"""The code inside a formula, evaluated on the rows of a table."""
