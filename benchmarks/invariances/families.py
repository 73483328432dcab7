"""The families of models, written for a table whose columns are named after their roles.

| Column | Role |
|---|---|
| `y`, `y2` | The response, and a second one |
| `limit`, `event` | The lower limit of a censored response, and whether a survival time is an event |
| `x1`, `x2`, `f` | Linear terms: two numbers and a factor. Only `x1` is required |
| `z`, `z2` | The covariates of a smooth, a local fit or a single index |
| `many` | A factor with over 60 levels |
| `g`, `year` | A grouping, and a second one that crosses it |
| `time`, `stratum`, `weight` | The order of a series, and a survey's strata and sampling weights |
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import bqreg

REQUIRED_ROLES = ("y", "y2", "limit", "event", "x1", "z", "z2", "many", "g", "year")
DESIGN_ROLES = ("time", "stratum", "weight")


@dataclass(frozen=True)
class Family:
    """A kind of model.

    In `formula`, `{others}` stands for the optional linear terms and `{at}` for a central value of `z`.
    `arguments` go to `build` and `options` to `fit`. Random models have levels within `levels` and at most
    `max_rows` rows, and the family has `share` places in each round of them.
    """

    name: str
    formula: str = "y ~ x1{others}"
    arguments: Mapping = field(default_factory=dict)
    options: Mapping = field(default_factory=dict)
    response: str = "numeric"
    build: Callable = bqreg.quantreg
    has_normal_prior: bool = False
    levels: tuple[float, float] = (0.1, 0.9)
    max_rows: int = 3000
    share: int = 1

    @property
    def roles(self):
        """The columns that a table must have."""
        names = [*self.arguments.values(), *self.options.values()]
        words = re.findall(r"\w+", f"{self.formula} {names}")
        return [role for role in REQUIRED_ROLES + DESIGN_ROLES if role in words]

    @property
    def absorbed(self):
        """The absorbed factors."""
        _, bar, factors = re.sub(r"\(.*?\)", "", self.formula).partition(" | ")
        return factors.split(" + ") if bar else []

    @property
    def is_latent(self):
        return self.build is not bqreg.quantreg

    @property
    def has_shrinkage_prior(self):
        return "prior" in self.arguments

    def has(self, call):
        """Whether the formula calls the function named `call`."""
        return re.search(rf"\b{call}\(", self.formula) is not None


_SMOOTH = "y ~ x1{others} + s(z)"
_SAMPLING_WEIGHTS = {"weights": "weight", "weight_type": "sampling"}

FAMILIES = {
    family.name: family
    for family in [
        Family("linear", share=4),
        Family("robust", options={"cov_type": "robust"}),
        Family("clustered", options={"groups": "g"}, share=3),
        Family("two-way", options={"groups": ["g", "year"]}),
        Family("hac", options={"time": "time"}),
        Family("sampling-weights", arguments=_SAMPLING_WEIGHTS),
        Family("strata", arguments=_SAMPLING_WEIGHTS, options={"groups": "g", "strata": "stratum"}),
        Family("tied", response="tied", share=3),
        Family("smooth", _SMOOTH, share=3),
        Family("groups", "y ~ x1{others} + (1 | g)", share=3),
        Family("smooth-groups", _SMOOTH + " + (1 | g)", max_rows=1500, share=2),
        Family("absorbed", "y ~ x1{others} | g"),
        Family("absorbed-years", "y ~ x1{others} | g + year"),
        Family("many-levels", "y ~ x1{others} + many"),
        Family("shared", "y ~ shared(x1){others}"),
        Family("normal-prior", has_normal_prior=True),
        Family("shrinkage", arguments={"prior": bqreg.priors.Horseshoe()}, max_rows=600),
        Family("vb", _SMOOTH, options={"method": "vb"}),
        Family("censored", "censored(y, lower=limit) ~ x1{others}", levels=(0.3, 0.9)),
        Family("count", "count(y) ~ x1{others}", response="count", max_rows=1000),
        Family("binary", "binary(y) ~ x1{others}", response="binary"),
        Family("survival", "Surv(y, event) ~ x1{others}", levels=(0.1, 0.7), max_rows=1000),
        Family("cbind", "cbind(y, y2) ~ x1{others}", {"directions": 4}, levels=(0.1, 0.4), max_rows=1000),
        Family("local", "y ~ x1{others} + local(z, at=[{at!r}], degree=1)"),
        Family("single-index", "y ~ x1{others} + si(z, z2)", max_rows=300),
        Family("empirical", arguments={"likelihood": "empirical"}, max_rows=500),
        Family("latent", arguments={"group": "g"}, build=bqreg.latent_quantreg, max_rows=500),
        Family("frontier", arguments={"firm": "g"}, build=bqreg.frontier, max_rows=500),
    ]
}
