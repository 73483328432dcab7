"""Checks of arguments."""

from fractions import Fraction

import numpy as np

from bqreg import checks


def test_levels_of_any_real_type_become_the_decimals_that_were_meant():
    assert checks.levels([Fraction(1, 2), np.float32(0.1), 0.1 + 0.2]).tolist() == [0.1, 0.3, 0.5]
