"""Which system is closest to the references, and whether there are enough clips to be sure."""

from skpercept.ranking._entries import list_entries
from skpercept.ranking._listeners import GAP_LIMITS, GapAgreement
from skpercept.ranking._rank import ScoreSheet, rank
from skpercept.ranking._result import ListenerMean, RankedSystem, Ranking, SourceSummary
from skpercept.ranking._statistics import Gap

__all__ = [
    "Gap",
    "GapAgreement",
    "ListenerMean",
    "RankedSystem",
    "Ranking",
    "SourceSummary",
    "rank",
]
