"""Scoring many pairs of files, in parallel, into a results file that survives interruption."""

from skpercept.batch.rows import BatchRow
from skpercept.batch.scoring import score_batch

__all__ = ["BatchRow", "score_batch"]
