"""A batch from start to end."""

import os
import warnings
from collections.abc import Generator
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from skpercept._progress import progress_meter
from skpercept._text import printable
from skpercept.batch._dispatch import score_pairs
from skpercept.batch._results import ResultsFile, RowWriter
from skpercept.batch._resuming import checked_rows
from skpercept.batch._rows import BatchRow
from skpercept.batch._sources import list_pairs
from skpercept.datasets._suffixes import has_audio_suffix


def score_batch(
    pairs: Any,
    test_dir: str | os.PathLike[str] | None = None,
    *,
    output: str | os.PathLike[str] | None = None,
    metric: Any = "auditory",
    align: bool = True,
    match_level: bool = True,
    n_jobs: int | None = None,
    resume: bool = False,
    overwrite: bool = False,
    encoding: str | None = None,
    progress: bool = False,
) -> list[BatchRow]:
    """Score many pairs of files. A bad pair gets a row with its error; the others are scored.

    Parameters
    ----------
    pairs : path, or a sequence of (reference, test) paths
        A table of pairs; or the folder of references, with ``test_dir``; or the pairs themselves.
    test_dir : path, default=None
        The folder of tests, paired with the references by relative path without the extension.
    output : path, default=None
        A CSV file that gets each row as it finishes.
    metric : name, model file or fitted pipeline, default="auditory"
    align, match_level : bool, default=True
        Remove the test's delay, and a difference in level.
    n_jobs : int, default=None
        Processes; -1 is all cores. None is 1, unless ``joblib.parallel_config`` says otherwise.
    resume, overwrite : bool, default=False
        Continue, or replace, an ``output`` that exists. Without either it is an error.
    encoding : str, default=None
        The table's code page. None works it out.
    progress : bool, default=False
        Show progress on standard error.

    Returns
    -------
    list of BatchRow
        ``(reference, test, metric, distance, similarity, delay_ms, error)`` for each pair, in the
        order of the input, with those that ``resume`` found.

    Examples
    --------
    >>> import numpy as np, pathlib, soundfile, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     tone = pathlib.Path(folder, "tone.wav")
    ...     soundfile.write(tone, np.sin(np.arange(8000) / 5) / 2, 16000)
    ...     rows = score_batch([(tone, tone), (tone, "missing.wav")], metric="bm")
    >>> [(row.distance, row.error is None) for row in rows]
    [(0.0, True), (None, False)]
    """
    rows = run_batch(
        pairs,
        test_dir,
        output=output,
        metric=metric,
        align=align,
        match_level=match_level,
        n_jobs=n_jobs,
        resume=resume,
        overwrite=overwrite,
        encoding=encoding,
        progress=progress,
    )
    with closing(rows):
        return list(rows)


def run_batch(
    source: Any,
    test_dir: str | os.PathLike[str] | None,
    *,
    output: str | os.PathLike[str] | None,
    metric: Any,
    align: bool,
    match_level: bool,
    n_jobs: int | None,
    resume: bool,
    overwrite: bool,
    encoding: str | None,
    progress: bool,
    stream: BinaryIO | None = None,
) -> Generator[BatchRow, None, None]:
    """`score_batch` a row at a time, keeping none. With no ``output``, ``stream`` gets the CSV."""
    from skpercept.comparison import Scorer

    if n_jobs == 0:
        raise ValueError("The number of jobs cannot be 0; -1 is all cores")
    _check_output(output, inputs=(source, metric), resume=resume, overwrite=overwrite)
    pairs = list_pairs(source, test_dir, encoding=encoding)
    scorer = Scorer(metric, align=align, match_level=match_level)
    score = partial(score_pairs, scorer, n_jobs=n_jobs)

    with ExitStack() as stack:
        writer, n_saved = None if stream is None else RowWriter(stream), 0
        if output is not None:
            writer = results = ResultsFile(Path(output), resume=resume, overwrite=overwrite)
            stack.enter_context(results)
            for row in checked_rows(results, pairs, scorer.name, score):
                n_saved += 1
                yield row
            if resume:
                results.drop_the_rest()
        # Rows that appear on the terminal show the progress themselves.
        shown = progress and not (output is None and stream is not None and stream.isatty())
        advance = stack.enter_context(progress_meter(n_saved, len(pairs), shown=shown))
        for row, caught in stack.enter_context(closing(score(pairs[n_saved:]))):
            if writer is not None:
                writer.write(row)
            for category, text in caught:
                message = printable(f"{row.test} against {row.reference}: {text}")
                # With no registry, Python does not remember every message that it has shown.
                warnings.warn_explicit(message, category, __file__, 0, module=__name__)
            advance()
            yield row


def _check_output(
    output: str | os.PathLike[str] | None, *, inputs: tuple[Any, ...], resume: bool, overwrite: bool
) -> None:
    if resume and overwrite:
        raise ValueError("A results file can be resumed or overwritten, not both")
    if output is None:
        if resume:
            raise ValueError("There is no results file to resume; name it with -o, or output=")
        return
    name = os.fspath(output).lower()
    if name.endswith((".xlsx", ".xls", ".json", ".tsv")) or has_audio_suffix(name):
        raise ValueError(f"The results are CSV, so {output} is a misleading name; end it in .csv")
    for path in inputs:
        is_file = isinstance(path, str | os.PathLike) and Path(path).is_file()
        if is_file and Path(output).exists() and Path(output).samefile(path):
            raise ValueError(f"{output} is an input of this batch; write the results elsewhere")
