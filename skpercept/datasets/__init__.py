"""Tables of pairs and of ratings, read as people and spreadsheets save them."""

from typing import TYPE_CHECKING

from skpercept._lazy import lazy_names

__all__ = ["load_pairs", "load_ratings"]

if TYPE_CHECKING:
    from skpercept.datasets._loaders import load_pairs, load_ratings

# The loaders import scikit-learn, which reading or writing a table's text does not need.
__getattr__, __dir__ = lazy_names(__name__, dict.fromkeys(__all__, "_loaders"), ())
