"""The arguments of `fit` that choose the sampler and the correction."""

from dataclasses import dataclass

from bqreg import checks
from bqreg.errors import BqregError

TWO_STEP = ("slba", "slqr")
COV_TYPES = ("sandwich", "robust", "cluster", "hac", "driscoll-kraay", *TWO_STEP, "posterior")


def is_as_published(cov_type: str) -> bool:
    """Whether a `cov_type` names a paper's own intervals, to which bqreg adds nothing."""
    return cov_type in (*TWO_STEP, "posterior", "unshrunk")


@dataclass(frozen=True)
class Options:
    """`fit`'s arguments of these names."""

    method: str = "auto"
    cov_type: str = "sandwich"
    intervals: str = "auto"
    bias_correction: bool = True

    def __post_init__(self) -> None:
        checks.choice("intervals", self.intervals, ("auto", "sandwich", "resampling"))
        checks.flag("bias_correction", self.bias_correction)
        if self.intervals != "auto" and is_as_published(self.cov_type):
            raise BqregError(
                f"intervals={self.intervals!r} chooses how bqreg corrects a Laplace fit. The empirical "
                'likelihood, a latent model, and cov_type="posterior", "slba" or "slqr" each makes its own '
                "intervals. Leave out intervals=."
            )
