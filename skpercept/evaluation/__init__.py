"""How well metrics agree with listeners."""

from skpercept.evaluation.bootstrap import (
    Correlations,
    Difference,
    Differences,
    Estimate,
    correlations,
    paired_comparison,
)
from skpercept.evaluation.errors import NoiseCeiling, map_to_ratings, mapped_rmse, noise_ceiling

__all__ = [
    "Correlations",
    "Difference",
    "Differences",
    "Estimate",
    "NoiseCeiling",
    "correlations",
    "map_to_ratings",
    "mapped_rmse",
    "noise_ceiling",
    "paired_comparison",
]
