"""Which system is closest to the references, and whether the clips are enough to tell."""

from skpercept.ranking._rank import rank
from skpercept.ranking._result import RankedSystem, Ranking
from skpercept.ranking._statistics import Gap

__all__ = ["Gap", "RankedSystem", "Ranking", "rank"]
