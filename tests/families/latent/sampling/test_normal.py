import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from bqreg.families.latent.sampling import normal
from bqreg.numerics.chains import Run
from tests.monte_carlo import LEVEL


@settings(derandomize=True, deadline=None)
@given(st.floats(-25, 25), st.floats(0, 1e8))
def test_density_and_mills_ratio_keep_ten_digits(z, far):
    assert normal.density(z) == pytest.approx(stats.norm.pdf(z), rel=1e-10, abs=0)
    for x in (abs(z), far):
        exact = np.sqrt(np.pi / 2) * special.erfcx(x / np.sqrt(2))
        assert normal.mills(x) == pytest.approx(exact, rel=1e-10, abs=0)


@pytest.mark.parametrize(
    "lower, upper",
    [
        (-np.inf, np.inf),
        (-0.4, 1.2),
        (-1, 4),
        (0.1, np.inf),
        (0.5, 3),
        (8, 8.1),
        (40, np.inf),
        (-41, -40),
        (-np.inf, -300),
    ],
)
def test_truncated_draws_follow_the_exact_law(lower, upper):
    rng = Run.checked().generator()
    draws = [normal.truncated(rng, float(lower), float(upper)) for _ in range(8000)]
    assert stats.kstest(draws, stats.truncnorm(lower, upper).cdf).pvalue > LEVEL


def test_a_million_deviations_out_the_excess_is_exponential():
    rng = Run.checked().generator()
    excess = np.array([normal.truncated(rng, 1e6, np.inf) for _ in range(8000)]) - 1e6
    assert stats.kstest(excess * 1e6, "expon").pvalue > LEVEL
