"""A shorter way from a kernel to its machine code.

These modules reach into numba, so `compiler` uses them only with the versions that they were tested on,
and never under BQREG_PLAIN_NUMBA=1. They should not grow: see docs/kernels.md.
"""
