"""Scoring many pairs of files in parallel, into a results file that survives an interruption.

``_batch`` runs a batch from start to end. It takes the pairs from ``_pairs``, has ``_parallel``
score them, and has ``_results`` write a row for each. ``_resuming`` checks the rows of an earlier
run. ``_gate`` and ``_baseline`` decide whether the results fail a build.

A pair's result is a ``skpercept.comparison.PairResult`` everywhere. That class's module says how
to add a column.
"""

from skpercept.batch._baseline import Baseline
from skpercept.batch._batch import Batch, score_batch
from skpercept.batch._gate import Gate, Totals
from skpercept.batch._markdown import markdown_name, markdown_table, markdown_text
from skpercept.batch._pairs import FilePair, list_pairs, open_pairs_table, table_pairs
from skpercept.batch._results import BatchRow

__all__ = ["BatchRow", "score_batch"]
