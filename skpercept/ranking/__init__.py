"""Which system is closest to the references, and whether there are enough clips to be sure."""

from skpercept.ranking._entries import list_entries
from skpercept.ranking._rank import ScoreSheet, rank
from skpercept.ranking._result import RankedSystem, Ranking
from skpercept.ranking._statistics import Gap

__all__ = ["Gap", "RankedSystem", "Ranking", "rank"]
