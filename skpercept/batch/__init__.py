"""Scoring many pairs of files in parallel, into a results file that survives an interruption.

``_batch`` runs a batch from start to end. It takes the pairs from ``_pairs``, has ``_parallel``
score them, and has ``_results`` write a row for each. ``_resuming`` checks the rows of an earlier
run, and ``_findings`` sums up the warnings. ``_gate`` decides whether the results fail a build,
against the earlier results that ``_baseline`` reads. ``_summary`` writes that verdict as Markdown.
``_sources`` groups the pairs of a separator into mixtures.

A pair's result is a ``skpercept.comparison.PairResult`` everywhere. That class's module says how
to add a column.
"""

from skpercept.batch._baseline import Baseline, Tolerance
from skpercept.batch._batch import Batch, score_batch
from skpercept.batch._findings import ScaleEnds
from skpercept.batch._gate import Gate, Totals
from skpercept.batch._markdown import markdown_code, markdown_name, markdown_table
from skpercept.batch._pairs import (
    FilePair,
    check_no_pattern,
    folder_pairs,
    open_pairs_table,
    table_pairs,
)
from skpercept.batch._results import BatchRow
from skpercept.batch._summary import batch_summary

__all__ = ["BatchRow", "score_batch"]
