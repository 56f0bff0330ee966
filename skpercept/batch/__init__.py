"""Scoring many pairs of files, in parallel, into a results file that survives interruption."""

from skpercept.batch._baseline import Baseline
from skpercept.batch._gate import Gate, Tally
from skpercept.batch._rows import BatchRow, Pair
from skpercept.batch._run import Batch
from skpercept.batch._scoring import score_batch
from skpercept.batch._sources import list_pairs, open_pairs_table, table_pairs

__all__ = ["BatchRow", "score_batch"]
