"""bqreg as a scikit-learn estimator. It needs `pip install "bqreg[sklearn]"`."""

try:
    from sklearn.utils.validation import validate_data as _  # noqa: F401
except ImportError as error:
    raise ImportError(
        'bqreg.sklearn needs scikit-learn 1.6 or later: pip install "bqreg[sklearn]".'
    ) from error

from bqreg.sklearn.estimator import QuantileRegressor

__all__ = ["QuantileRegressor"]
