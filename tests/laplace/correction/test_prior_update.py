"""A stated prior meets the corrected likelihood by Bayes' rule: against closed forms and quadrature."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import bqreg
from bqreg import priors
from bqreg.laplace.correction.stated_prior import Block, StatedPrior
from bqreg.numerics.chains import Run
from bqreg.numerics.densities import StudentRows

pytestmark = pytest.mark.filterwarnings("ignore::bqreg.BqregWarning")


def trial(seed, clinics=30, patients=60):
    rng, clinic = np.random.default_rng(seed), np.arange(clinics).repeat(patients)
    n, treat = len(clinic), clinic % 2
    y = 0.3 * treat + 0.5 * rng.normal(size=clinics)[clinic] + rng.normal(size=n)
    columns = {"clinic": clinic, "treat": treat, "y": y, "z": rng.random(n), "u": rng.normal(size=n)}
    return pd.DataFrame(columns).assign(
        week=np.arange(n) % 25,
        region=clinic % 3,
        yes=1 * (y > 0),
        k=np.exp(1 + y / 2).round(),
        event=rng.random(n) < 0.8,
    )


def combined(*pairs):
    """The mean and sd of the product of normal densities with these means and sds."""
    means, sds = np.array(pairs, float).swapaxes(0, 1)
    return np.average(means, axis=0, weights=sds**-2), np.sum(sds**-2, axis=0) ** -0.5


def assert_combines(found, *pairs):
    """Two runs' standard errors differ by about 4%, and that moves the mean by 0.05 sds."""
    mean, sd = combined(*pairs)
    np.testing.assert_array_less(np.abs(found[0] - mean), 0.25 * sd)
    np.testing.assert_allclose(found[1], sd, rtol=0.15)


def update(draws, centre, rows, target, df):
    free = np.arange(len(centre))
    block = Block(free, np.arange(len(rows)), StudentRows(rows, target, np.full(len(rows), df)), 0 * free)
    StatedPrior([block]).update(draws, centre, Run.checked())


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 7), st.sampled_from([1e-6, 1.0, 1e6]))
def test_normal_draws_get_the_exact_posterior(seed, n_rows, tightness):
    rng = np.random.default_rng(seed)
    draws = rng.normal(size=(5000, 4)) @ (np.eye(4) + rng.random((4, 4))) + 3
    rows, target = rng.normal(size=(n_rows, 4)) * tightness, rng.normal(size=n_rows) * tightness
    centre, root = draws.mean(axis=0), np.linalg.inv(np.linalg.cholesky(np.cov(draws.T)))
    inverse = np.linalg.pinv(np.vstack([root, rows]))
    mean = inverse @ np.append(root @ centre, target)
    update(draws, centre, rows, target, np.inf)
    np.testing.assert_allclose([centre, draws.mean(axis=0)], [mean, mean], atol=1e-6)
    sd = np.linalg.norm(inverse, axis=1)
    np.testing.assert_allclose(
        (np.cov(draws.T) - inverse @ inverse.T) / np.outer(sd, sd), 0, atol=5 / np.sqrt(len(draws))
    )


@pytest.mark.parametrize(("distance", "scale"), [(1.0, 0.5), (4.0, 0.5), (5.0, 0.05), (5.0, 0.01)])
def test_a_student_prior_gives_the_posterior_of_quadrature_even_with_two_modes(distance, scale):
    ranks, grid = np.random.default_rng(0).permutation(20_000), np.linspace(-10, 10, 200_001)
    draws, centre = stats.norm.ppf((ranks + 0.5) / len(ranks), distance)[:, None], np.array([distance])
    update(draws, centre, np.full((1, 1), 1 / scale), np.zeros(1), 3.0)
    mass = stats.norm.pdf(grid, distance) * stats.t.pdf(grid / scale, 3)
    reached = np.interp(np.sort(draws[:, 0]), grid, np.cumsum(mass) / mass.sum())
    # Each of the 500 chains settles in one mode, so a mode's share has an error of 0.022.
    assert np.abs(reached - np.linspace(0, 1, len(draws))).max() < 0.11
    assert centre.item() == pytest.approx(draws.mean(), abs=0.05)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ treat", {}),
        ("y ~ treat", {"cov_type": "robust"}),
        ("y ~ treat", {"groups": "clinic"}),
        ("y ~ treat", {"groups": "clinic", "intervals": "resampling"}),
        ("y ~ treat", {"groups": ["clinic", "week"]}),
        ("y ~ treat", {"groups": "clinic", "strata": "region"}),
        ("y ~ treat", {"cov_type": "hac"}),
        ("y ~ treat + s(z)", {"groups": "clinic", "method": "vb"}),
        ("y ~ treat + (1 | clinic)", {}),
        ("y ~ treat | week", {"groups": "clinic", "method": "vb"}),
        ("y ~ treat + si(z, u)", {"groups": "clinic"}),
        ("binary(yes) ~ treat", {"groups": "clinic"}),
        ("count(k) ~ treat", {"groups": "clinic"}),
        ("Surv(y, event) ~ treat", {"groups": "clinic"}),
    ],
)
def test_a_normal_prior_is_weighed_against_the_honest_error(formula, options):
    data = trial(0)
    alone = bqreg.quantreg(formula, data, 0.6).fit(seed=0, **options)
    mean, sd = alone.params["treat"], alone.bse["treat"]
    result = bqreg.quantreg(formula, data, 0.6, prior={"treat": priors.Normal(mean + 2 * sd, sd)}).fit(
        seed=0, **options
    )
    assert_combines((result.params["treat"], result.bse["treat"]), (mean, sd), (mean + 2 * sd, sd))
    assert "Bayes' rule" in " ".join(result.summary().as_text().split())


@pytest.mark.parametrize("source", [pd.DataFrame, lambda data: dd.from_pandas(data, npartitions=2)])
def test_a_second_trial_adds_to_the_first(source):
    old, new = trial(1, 400, 10), trial(2, 30, 200)
    first, second = (bqreg.quantreg("y ~ treat", table).fit(seed=0, groups="clinic") for table in (old, new))
    both = bqreg.quantreg("y ~ treat", source(new), prior=first).fit(seed=0, groups="clinic")
    precisions = [np.linalg.inv(fitted.cov_params()) for fitted in (first, second)]
    covariance = np.linalg.inv(sum(precisions))
    mean = covariance @ (precisions[0] @ first.params + precisions[1] @ second.params)
    assert_combines((both.params, both.bse), (mean, np.sqrt(np.diag(covariance))))


def test_two_like_samples_halve_the_variance_of_every_direction_and_keep_their_correlation():
    def fit(data, prior=None):
        directions = [[1, 0], [1, 0.3]]
        return bqreg.quantreg("cbind(y, u) ~ 1", data, 0.3, directions=directions, prior=prior).fit(
            seed=0, groups="clinic"
        )

    first = fit(data := trial(3, 100, 20))
    both = fit(data, first)
    np.testing.assert_allclose(both.bse, first.bse / np.sqrt(2), rtol=0.15)
    np.testing.assert_allclose(both.draws.corr(), first.draws.corr(), atol=0.12)


def test_the_raw_posterior_is_the_papers_and_levels_do_not_share_a_prior():
    prior = {"treat": priors.Normal(0, 0.1)}
    model = bqreg.quantreg("y ~ treat", trial(0), [0.4, 0.5, 0.6], prior=prior)
    result = model.fit(seed=0, groups="clinic")
    pd.testing.assert_frame_equal(result.posterior, model.fit(seed=0, cov_type="posterior").draws)
    single = bqreg.quantreg("y ~ treat", trial(0), 0.5, prior=prior).fit(seed=0, groups="clinic")
    assert_combines((result.params[0.5], result.bse[0.5]), (single.params, single.bse))


def test_a_vague_prior_leaves_a_skewed_interval_as_it_is_whatever_an_outlier_does():
    y = np.random.default_rng(0).lognormal(size=100)
    y[0] = 1e9
    vague, none = (
        bqreg.quantreg("y ~ 1", {"y": y}, 0.95, prior=prior).fit(seed=0).conf_int()
        for prior in ({"Intercept": priors.Normal(0, 1000)}, None)
    )
    np.testing.assert_allclose(vague, none, rtol=0.05)


def test_a_prior_that_alone_bounds_a_coefficient_stays_in_the_posterior_and_says_so():
    data = trial(0).eval("yes = yes * (1 - treat) + treat")
    result = bqreg.quantreg("binary(yes) ~ treat", data, prior=priors.Normal(0, 5)).fit(
        seed=0, groups="clinic"
    )
    assert result.params["treat"] == pytest.approx(result.posterior["treat"].mean())
    assert result.conf_int().loc["treat", "lower"] > 0
    assert any("as if they were independent" in caution.message for caution in result.cautions)


@pytest.mark.parametrize("terms", ["u + z", "u + s(z)", "u + z + (1 | clinic)"])
def test_a_tight_prior_far_from_the_data_gives_the_model_with_an_offset_and_a_warning(terms):
    data = trial(0).eval("y = y + 3 * u + z")
    held = bqreg.quantreg(f"y ~ {terms}", data, 0.9, prior={"u": priors.Normal(0, 1e-4)}).fit(seed=0)
    without = bqreg.quantreg(f"y ~ {terms[4:]}", data, 0.9).fit(seed=0)
    assert np.mean(held.resid < 0) == pytest.approx(0.9, abs=0.015)
    assert (np.abs(held.params.drop("u") - without.params) < 0.3 * without.bse).all()
    np.testing.assert_allclose(held.bse.drop("u"), without.bse, rtol=0.25)
    assert any("The prior and the data disagree" in caution.message for caution in held.cautions)


@pytest.mark.parametrize("kind", ["earlier", "differences"])
def test_a_prior_over_many_levels_does_not_exploit_the_noise_of_few_clusters(kind):
    levels, covered, quick = np.arange(2, 9) / 10, [], {"draws": 250, "groups": "clinic", "n_jobs": 1}
    for seed in range(20):
        prior = priors.Differences(0.005)
        if kind == "earlier":
            prior = bqreg.quantreg("y ~ treat + u + z", trial(100 + seed, 20, 40), levels).fit(
                seed=0, **quick
            )
        result = bqreg.quantreg("y ~ treat + u + z", trial(seed, 20, 40), levels, prior=prior).fit(
            seed=0, **quick
        )
        bounds = result.conf_int().drop("Intercept", level="term").to_numpy().reshape(-1, 3, 2)
        covered.append((bounds[..., 0] < [0.3, 0, 0]) & (bounds[..., 1] > [0.3, 0, 0]))
    assert np.mean(covered) > 0.85


def test_a_vague_prior_on_one_slope_leaves_the_method_for_a_wide_factor_alone():
    data = trial(0, 70, 20)
    vague, none = (
        bqreg.quantreg("y ~ u + C(clinic)", data, 0.8, prior=prior).fit("vb", seed=0)
        for prior in ({"u": priors.Normal(0, 1000)}, None)
    )
    pd.testing.assert_frame_equal(vague.inference, none.inference)
    np.testing.assert_allclose(vague.conf_int(), none.conf_int(), atol=1e-3)
