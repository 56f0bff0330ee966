"""Scoring many pairs of files, in parallel, into a results file that survives interruption."""

from skpercept.batch._rows import BatchRow
from skpercept.batch._scoring import score_batch

__all__ = ["BatchRow", "score_batch"]
