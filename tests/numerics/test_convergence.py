"""The run-until-converged loop, on autoregressions whose mixing is known."""

from types import SimpleNamespace

import numpy as np
from scipy.signal import lfilter

from bqreg.numerics.convergence import clearly_converged, converge, thin_until_converged


def autoregression(correlation, tried):
    def sample(thin):
        tried.append(thin)
        noise = np.random.default_rng(thin).normal(size=(4, 2000, 1))
        return lfilter([1], [1, -(correlation**thin)], noise, axis=1)[:, 1000:]

    return sample


def test_thinning_grows_until_the_effective_sample_size_is_enough():
    tried = []
    assert thin_until_converged(autoregression(0.98, tried), 200)
    rho = 0.98 ** tried[-1]
    assert tried[0] == 1 and 400 < 4000 * (1 - rho) / (1 + rho) < 3000


def test_thinning_grows_by_the_given_factors_and_stops_at_its_limit():
    tried = []
    assert not thin_until_converged(autoregression(0.9999, tried), 35, thin=4, factors=(1.5, 2.0))
    assert tried == [4, 8, 16, 32]


def test_refilled_draws_are_evenly_spaced_along_the_chain():
    class Counter:
        """A chain whose state is its number of iterations, and so never converges."""

        state = 0

        def fill(self, draws, first, thin):
            draws.theta[0, first:, 0] = self.state + thin * np.arange(1, 201 - first)
            self.state = draws.theta[0, -1, 0]

    draws = SimpleNamespace(**{name: np.zeros((1, 200, 1)) for name in ("theta", "scale", "hyper")})
    assert not converge(Counter(), draws, lambda: draws.theta, 16)
    assert (np.diff(draws.theta.ravel()) == 16).all()


def test_only_draws_that_mix_in_level_and_in_spread_mix_plainly():
    noise = np.random.default_rng(0).normal(size=(4, 1000, 3))
    chain = np.arange(4)[:, None, None] * [0, 0, 1]
    assert clearly_converged(1e6 + noise) and clearly_converged(noise * [1, 0, 1] + 0.1)
    assert not clearly_converged(noise + 0.15 * chain)
    assert not clearly_converged(noise * (1 + 0.3 * chain))
    assert not clearly_converged(lfilter([1], [1, -0.7], noise, axis=1))
    assert not clearly_converged(np.where(chain == 3, np.nan, noise))


def test_many_chains_of_few_draws_are_left_to_the_full_diagnostics():
    assert not clearly_converged(np.random.default_rng(0).normal(size=(400, 10, 1)))
