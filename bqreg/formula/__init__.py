"""Formula text and a table to a `bqreg.design.Design`, replayed exactly on new rows."""

from bqreg.formula.data.tables import as_frame
from bqreg.formula.evaluation.names import caller_context
from bqreg.formula.formulaic_compat import as_text
from bqreg.formula.recipe import Frame, Recipe
from bqreg.formula.terms.layout import Membership
from bqreg.formula.training import build

__all__ = ["Frame", "Membership", "Recipe", "as_frame", "as_text", "build", "caller_context"]
