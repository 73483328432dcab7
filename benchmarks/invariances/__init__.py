"""One list of invariances, which every family of models must keep.

`families` lists the kinds of model, `cases` puts one on a table, `movement` measures how far two fits differ,
and `checks` holds the list. `tests/test_invariances.py` runs the list on one simulated table, and
`python -m benchmarks.invariances` runs it on random models of real tables.
"""
