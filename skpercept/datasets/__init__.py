"""Pairs and ratings: your tables, webMUSHRA's results, and public listening tests."""

from typing import TYPE_CHECKING

from skpercept._lazy import lazy_names

if TYPE_CHECKING:
    from skpercept.datasets._fetching import fetch_ratings as fetch_ratings
    from skpercept.datasets._loaders import load_pairs as load_pairs
    from skpercept.datasets._loaders import load_ratings as load_ratings

# The loaders import scikit-learn, which reading or writing a table's text does not need.
_CONTENTS = {"_fetching": "fetch_ratings", "_loaders": "load_pairs load_ratings"}
__getattr__, __dir__ = lazy_names(__name__, _CONTENTS)
