"""The variational factors of the covariances Σ of smooths and group effects.

A factor is described by a vector h, read as in `samplers.variances`, which sets Λ = E[Σ⁻¹]. Its width is the
one that coordinate ascent would give it, which depends only on the number of units. With U units whose
expected scatter is Σ_u E[θ_u θ_u'], its part of the lower bound is

    U/2 log det(Λ/2π) - tr(Λ × scatter)/2 + adjustment(h)

where the adjustment holds the prior, the entropy, and U/2 (E log det Σ⁻¹ - log det Λ).
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import betaln, digamma, gammaln, log_ndtr

from bqreg.design import Floats
from bqreg.samplers.problem import CORRELATED, DECAYING, INDEPENDENT, WISHART, Component
from bqreg.samplers.variances import DECAY_RATE, LARGEST_EXPONENT, initial_hyper, precisions

_DIFFERENCE = 1e-3
_LARGEST_STEP = 1.0
_LEAST_CURVATURE = 2.0  # which the bound keeps as a variance nears zero, though the information vanishes
_SKEW_AT = 2.0  # standard deviations from the mode

Profile = Callable[[Floats], float]


class Variance:
    """The factor of a component whose Σ⁻¹ is held, so that h is empty. Subclasses learn Σ."""

    def __init__(self, component: Component) -> None:
        self.component = component
        self.n_units, self.size = component.units.shape

    def start(self) -> Floats:
        """A first h, under which the prior is weak."""
        return np.empty(0)

    def typical(self, h: Floats) -> Floats:
        """Hyperparameters for a chain to start from."""
        return h if self.component.held is None else initial_hyper(self.component, np.random.default_rng(0))

    def axes(self, h: Floats, covariances: Floats) -> Floats:
        """Rows (h, h) that are one standard deviation of the hyperparameters long, with θ integrated out."""
        return np.zeros((self.component.n_hyper,) * 2)

    def evaluate(self, points: Floats) -> tuple[Floats, Floats]:
        """Λ (B, q, q) and the adjustment (B,), at several values (B, h) of h at once."""
        return np.array([self.component.held] * len(points)), np.zeros(len(points))

    def direction(self, h: Floats, means: Floats, covariances: Floats) -> tuple[Floats, float]:
        """A step for h and its predicted gain, given the units' moments (U, q) and (U, q, q).

        The step allows for how q(θ) will follow it. The step of coordinate ascent does not, and crawls
        wherever the prior determines most of the units.
        """
        return h, 0.0

    def draw(
        self, h: Floats, covariances: Floats, profile: Profile, count: int, rng: np.random.Generator
    ) -> Floats:
        """Draws (count, h) of the hyperparameters, as wide as they are with θ integrated out.

        `profile` is the lower bound as a function of h, with q(θ) following.
        """
        return np.zeros((count, self.component.n_hyper))

    def prior(self, h: Floats) -> tuple[Floats, float]:
        """Λ, and the terms of the lower bound that do not involve θ."""
        precision, adjustment = self.evaluate(h[None])
        log_det = np.linalg.slogdet(precision[0])[1] - self.size * math.log(2 * math.pi)
        return precision[0], float(self.n_units * log_det / 2 + adjustment[0])


def factor_of(component: Component) -> Variance:
    """The factor that suits `component`."""
    kinds = {INDEPENDENT: _Independent, DECAYING: _Decaying, CORRELATED: _HalfT, WISHART: _Wishart}
    return kinds[component.kind](component) if component.held is None else Variance(component)


class _HalfT(Variance):
    """Σ has half-t standard deviations, each an inverse gamma mixture, and is s²I or has LKJ(1) correlations.

    Under q, the precision of the d × d block that is learnt is Wishart.
    """

    def __init__(self, component: Component) -> None:
        super().__init__(component)
        d = self.size if component.kind == CORRELATED else 1
        df, scale = component.df, float(component.scale[0, 0])
        count = component.units.size // d
        nu, halves = count + d - 1, (count + np.arange(d)) / 2
        gap = digamma(halves).sum() + d * math.log(2 / nu)  # E log det Σ⁻¹ - log det Λ
        entropy = d * (d - 1) / 4 * math.log(math.pi) + gammaln(halves).sum()
        entropy += nu * d / 2 * (1 - math.log(nu / 2)) - (nu + d + 1) / 2 * gap
        half_t = -betaln(df / 2, 0.5) - math.log(math.sqrt(df) * scale)
        slack = math.log(count / 2) - digamma(count / 2)
        each_sd = half_t - d / 2 * (math.log(nu / count) + slack) - (df + 1) / 2 * slack
        lkj = sum(j * (j * math.log(2) + betaln((j + 1) / 2, (j + 1) / 2)) for j in range(1, d))
        self._constant = count / 2 * gap + entropy + d * each_sd - lkj
        self._dimension, self._log_prior_scale = d, math.log(df * scale**2 * count / nu)
        self._unit = np.ones(component.n_hyper)

    def start(self) -> Floats:
        h = np.zeros(self.component.n_hyper)
        h[: self._dimension] = math.log(self.component.scale[0, 0])
        return h

    def evaluate(self, points: Floats) -> tuple[Floats, Floats]:
        log_det_correlation = -2 * np.log(np.cosh(points[:, self._dimension :])).sum(axis=1)
        adjustment = self._adjustment(points) + (self.size + 1) / 2 * log_det_correlation
        return precisions(self.component.kind, points, self.size), adjustment

    def _adjustment(self, points: Floats) -> Floats:
        log_sd = points[:, : self._dimension]
        tail = (self.component.df + 1) / 2 * np.logaddexp(0, 2 * log_sd - self._log_prior_scale)
        return self._constant + (log_sd - tail).sum(axis=1)

    def _derivatives(self, h: Floats, covariances: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Σ, the derivatives (h, q, q) of Λ, those of the adjustment, and the information about h."""
        size, steps = len(h), _DIFFERENCE * self._unit
        precision, adjustment = self.evaluate(h + np.vstack([np.diag(steps), -np.diag(steps), 0 * h]))
        slopes = (precision[:size] - precision[size:-1]) / (2 * steps[:, None, None])
        ahead, behind = adjustment[:size], adjustment[size:-1]
        covariance = np.linalg.inv(precision[-1])
        learnt = slopes[:, None] @ (covariance - covariances)
        information = learnt.reshape(size, -1) @ learnt.transpose(0, 1, 3, 2).reshape(size, -1).T / 2
        information += np.diag(np.maximum((2 * adjustment[-1] - ahead - behind) / steps**2, _LEAST_CURVATURE))
        return covariance, slopes, (ahead - behind) / (2 * steps), information

    def direction(self, h: Floats, means: Floats, covariances: Floats) -> tuple[Floats, float]:
        covariance, slopes, gradient, information = self._derivatives(h, covariances)
        surplus = self.n_units * covariance - means.T @ means - covariances.sum(axis=0)
        gradient += slopes.reshape(len(h), -1) @ surplus.ravel() / 2
        step = np.linalg.solve(information, gradient)
        step = self._limited(h + step / max(1, np.abs(step).max() / _LARGEST_STEP)) - h
        return step, abs(float(step @ gradient)) / 2

    def _limited(self, h: Floats) -> Floats:
        return h

    def axes(self, h: Floats, covariances: Floats) -> Floats:
        values, axes = np.linalg.eigh(self._derivatives(h, covariances)[3])
        return axes.T / np.sqrt(values)[:, None]

    def draw(
        self, h: Floats, covariances: Floats, profile: Profile, count: int, rng: np.random.Generator
    ) -> Floats:
        """A normal with a scale on each side of every axis, since a small variance's posterior is skewed."""
        axes, top = self.axes(h, covariances), profile(h)
        drops = [
            [top - profile(self._limited(h + side * axis)) for axis in axes] for side in (-_SKEW_AT, _SKEW_AT)
        ]
        below, above = _SKEW_AT / np.sqrt(2 * np.clip(np.nan_to_num(drops, nan=np.inf), 0.5, 50))
        upper = rng.random((count, len(h))) * (below + above) < above
        return h + (np.abs(rng.standard_normal(upper.shape)) * np.where(upper, above, -below)) @ axes


class _Independent(_HalfT):
    """Σ = s²I. Most components are of this kind, and closed forms make their steps several times faster."""

    def __init__(self, component: Component) -> None:
        super().__init__(component)
        self._identity = np.eye(self.size)

    def prior(self, h: Floats) -> tuple[Floats, float]:
        normaliser = self.n_units * self.size * (h[0] + math.log(2 * math.pi) / 2)
        return math.exp(-2 * h[0]) * self._identity, float(self._adjustment(h[None])[0] - normaliser)

    def _slope_and_information(self, h: Floats, covariances: Floats) -> tuple[float, float]:
        """The bound's derivative but for the part of the units' means, and the information about h."""
        learnt, power = self._identity - math.exp(-2 * h[0]) * covariances, self.component.df + 1
        tail = (1 + math.tanh(h[0] - self._log_prior_scale / 2)) / 2
        curvature = max(2 * power * tail * (1 - tail), _LEAST_CURVATURE)
        return 1 - power * tail - np.einsum("uaa->", learnt), 2 * np.vdot(learnt, learnt) + curvature

    def direction(self, h: Floats, means: Floats, covariances: Floats) -> tuple[Floats, float]:
        slope, information = self._slope_and_information(h, covariances)
        slope += math.exp(-2 * h[0]) * np.vdot(means, means)
        step = min(max(slope / information, -_LARGEST_STEP), _LARGEST_STEP)
        return np.array([step]), float(step * slope) / 2

    def axes(self, h: Floats, covariances: Floats) -> Floats:
        return np.array([[self._slope_and_information(h, covariances)[1] ** -0.5]])


class _Decaying(_HalfT):
    """Σ = diag(s² exp(-jγ)). q(γ) is a normal around h[1], cut off at zero."""

    def __init__(self, component: Component) -> None:
        super().__init__(component)
        self._orders = np.arange(1.0, self.size + 1)
        self.decay_sd = math.sqrt(2 / (self.n_units * self._orders @ self._orders))
        self._unit[1] = self.decay_sd

    def start(self) -> Floats:
        return super().start() + np.array([0, min(0.5, 8 / self.size)])

    def typical(self, h: Floats) -> Floats:
        return np.array([h[0], min(self._decay(h[1:])[0][0], LARGEST_EXPONENT / (self.size + 1))])

    def _decay(self, centre: Floats) -> tuple[Floats, Floats, Floats]:
        """E γ, the log of the normal's mass above zero, and the entropy."""
        z = centre / self.decay_sd
        log_mass = log_ndtr(z)
        hazard = np.exp(-z * z / 2 - log_mass) / math.sqrt(2 * math.pi)
        entropy = math.log(math.sqrt(2 * math.pi * math.e) * self.decay_sd) + log_mass - z * hazard / 2
        return centre + self.decay_sd * hazard, log_mass, entropy

    def evaluate(self, points: Floats) -> tuple[Floats, Floats]:
        centre, shifts = points[:, 1:], self._orders * self.decay_sd
        mean, log_mass, entropy = self._decay(centre)
        log_growth = (
            self._orders * centre + shifts**2 / 2 + log_ndtr(centre / self.decay_sd + shifts) - log_mass
        )
        gap = self.n_units / 2 * (self._orders * mean - log_growth).sum(axis=1)
        adjustment = (
            self._adjustment(points) + gap + (math.log(DECAY_RATE) - DECAY_RATE * mean + entropy)[:, 0]
        )
        return np.exp(log_growth - 2 * points[:, :1])[:, None] * np.eye(self.size), adjustment

    def _limited(self, h: Floats) -> Floats:
        return np.array([h[0], min(max(h[1], -20 * self.decay_sd), LARGEST_EXPONENT / self.size)])

    def draw(
        self, h: Floats, covariances: Floats, profile: Profile, count: int, rng: np.random.Generator
    ) -> Floats:
        draws = super().draw(h, covariances, profile, count, rng)
        draws[:, 1] = np.minimum(self._decay(draws[:, 1])[0], LARGEST_EXPONENT / self.size)
        return draws


class _Wishart(Variance):
    """Σ⁻¹ is Wishart under the prior, and so under q. h is the lower triangle of Λ."""

    def __init__(self, component: Component) -> None:
        super().__init__(component)
        q, df = self.size, component.df
        self._nu, self._lower = df + self.n_units, np.tril_indices(q)
        shifts = np.arange(q) / 2
        self._constant = (gammaln(self._nu / 2 - shifts) - gammaln(df / 2 - shifts)).sum()
        self._constant += self._nu * q / 2 * (1 - math.log(self._nu / 2))
        self._constant += df / 2 * np.linalg.slogdet(component.scale / 2)[1]

    def start(self) -> Floats:
        return np.asarray(np.linalg.inv(self.component.scale)[self._lower], float)

    def evaluate(self, points: Floats) -> tuple[Floats, Floats]:
        precision = precisions(WISHART, points, self.size)
        trace = (precision * self.component.scale).sum(axis=(1, 2))
        return precision, self._constant + (self.component.df * np.linalg.slogdet(precision)[1] - trace) / 2

    def direction(self, h: Floats, means: Floats, covariances: Floats) -> tuple[Floats, float]:
        """Zhou, Hu, Zhou and Lange's minorising step, in coordinates where Σ is now the identity."""
        root = np.linalg.cholesky(self.evaluate(h[None])[0][0])
        scatter = root.T @ (self.component.scale + means.T @ means) @ root
        learnt = self._nu * np.eye(self.size) - root.T @ covariances.sum(axis=0) @ root
        half = np.linalg.cholesky(learnt)
        values, axes = np.linalg.eigh(half.T @ scatter @ half)
        new = (half @ axes / np.sqrt(np.maximum(values, 1e-14 * values[-1]))) @ (half @ axes).T
        gain = np.sum((new - np.eye(self.size)) * (learnt - scatter)) / 4
        return (root @ new @ root.T)[self._lower] - h, float(gain)

    def draw(
        self, h: Floats, covariances: Floats, profile: Profile, count: int, rng: np.random.Generator
    ) -> Floats:
        """A Wishart with q's mean of Σ, in which a unit counts only as far as the data determine it."""
        q, precision = self.size, self.evaluate(h[None])[0][0]
        root = np.linalg.cholesky(precision)
        nu = self.component.df + np.sum((np.eye(q) - root.T @ covariances @ root) ** 2) / q
        nu = min(max(nu, q + 4), self._nu)
        stretch = (self._nu - q - 1) / (nu - q - 1) if nu < self._nu else 1.0
        bartlett = np.tril(rng.standard_normal((count, q, q)), -1)
        bartlett[:, range(q), range(q)] = np.sqrt(rng.chisquare(nu - np.arange(q), (count, q)))
        half = root @ bartlett
        return (half @ half.transpose(0, 2, 1))[:, self._lower[0], self._lower[1]] * (stretch / self._nu)
