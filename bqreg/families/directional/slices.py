"""From a `local()` term to its slices, refusing those that the data cannot support."""

import numpy as np

from bqreg import checks
from bqreg.design import Design, Floats
from bqreg.errors import Caution, DataError
from bqreg.families.directional.geometry.kernels import KERNELS, Slices, default_bandwidth


def plan_slices(design: Design, weight_type: str, n_coefficients: int) -> tuple[Slices | None, list[Caution]]:
    """Return the slices of a design, if it has any, and cautions about them."""
    term, x = design.terms.local, design.local
    if term is None or x is None:
        return None, []
    kernel = checks.choice("The kernel of local()", term.kernel, tuple(KERNELS))
    low, high = x.min(), x.max()
    if low == high:
        raise DataError(f"{term.column} is constant in the rows used, so local() has nothing to localise.")
    weights = design.row_weights
    copies = weights if weight_type == "frequency" else np.ones(len(x))
    n = _effective_rows(weights, copies)
    variance = np.average((x - np.average(x, weights=weights)) ** 2, weights=weights)
    sd = float(np.sqrt(variance * n / (n - 1) if n > 1 else variance))
    slices = Slices(np.sort(term.at), term.degree, term.bandwidth or default_bandwidth(sd, n, kernel), kernel)

    kernel_sd = slices.bandwidth * KERNELS[kernel][1]
    cautions = []
    for position, at in enumerate(slices.at):
        where = f"The slice at {term.column} = {at:g}"
        gap = np.abs(x - at).min()
        if not low <= at <= high:
            outside = f"outside the data, which run from {low:g} to {high:g}"
            if gap > min(kernel_sd, sd):
                raise DataError(f"{where} is too far {outside}. Choose `at` within them.")
            cautions.append(f"{where} is {outside}, so it is an extrapolation. Choose `at` within them.")
        heights = slices.weights(x, position) * weights
        advice = f"Move it, or widen the bandwidth from {slices.bandwidth:g}."
        if gap > 2 * kernel_sd or not heights.any():
            raise DataError(f"{where} is too far from the data: the nearest row is {gap:g} away. {advice}")
        if (rows := _effective_rows(heights, copies)) <= n_coefficients:
            raise DataError(
                f"{where} has an effective sample of {rows:.1f} rows for {n_coefficients} coefficients. "
                f"{advice}"
            )
    return slices, [Caution("extrapolation", message) for message in cautions]


def _effective_rows(weights: Floats, copies: Floats) -> float:
    """Kish's effective size, when each row's weight is split among its `copies`."""
    weights = weights / weights.max()
    return float(weights.sum() ** 2 / (weights**2 / copies).sum())
