"""Pairs and ratings: your tables, webMUSHRA's results, and public listening tests."""

from typing import TYPE_CHECKING

from skpercept._lazy import lazy_names

__all__ = ["fetch_ratings", "load_pairs", "load_ratings"]

if TYPE_CHECKING:
    from skpercept.datasets._fetching import fetch_ratings
    from skpercept.datasets._loaders import load_pairs, load_ratings

# The loaders import scikit-learn, which reading or writing a table's text does not need.
_HOMES = {"fetch_ratings": "_fetching", "load_pairs": "_loaders", "load_ratings": "_loaders"}
__getattr__, __dir__ = lazy_names(__name__, _HOMES, ())
