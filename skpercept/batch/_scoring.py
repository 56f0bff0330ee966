"""``score_batch``."""

import os
from contextlib import closing

from skpercept._scoring import MetricLike
from skpercept.batch._rows import BatchRow
from skpercept.batch._run import Batch
from skpercept.batch._sources import Source, list_pairs


def score_batch(
    pairs: Source,
    test_dir: str | os.PathLike[str] | None = None,
    *,
    output: str | os.PathLike[str] | None = None,
    metric: MetricLike = "auditory",
    align: bool = True,
    match_level: bool = True,
    max_delay_s: float | None = None,
    n_jobs: int | None = None,
    resume: bool = False,
    overwrite: bool = False,
    encoding: str | None = None,
    progress: bool = False,
    raw: str | None = None,
    allow_truncated: bool = False,
) -> list[BatchRow]:
    """Score many pairs of files. A bad pair gets a row with its error; the others are scored.

    Parameters
    ----------
    pairs : path, or a sequence or DataFrame of (reference, test) paths
        A table of pairs; or the folder of references, with ``test_dir``; or the pairs themselves.
    test_dir : path, default=None
        The folder of tests, paired with the references by relative path without the extension.
    output : path, default=None
        A CSV file that gets each row as it finishes.
    metric : name, model file or fitted pipeline, default="auditory"
    align, match_level : bool, default=True
        Remove the test's delay, and a difference in level.
    max_delay_s : float, default=None
        The longest delay to look for, as in ``distance``.
    n_jobs : int, default=None
        Processes; -1 is all cores. None is 1, unless ``joblib.parallel_config`` says otherwise.
    resume, overwrite : bool, default=False
        Continue, or replace, an ``output`` that exists. Without either it is an error.
        A saved pair is scored again if either of its files has changed.
    encoding : str, default=None
        The table's code page. None works it out.
    progress : bool, default=False
        Show progress on standard error.
    raw, allow_truncated
        How to read files that have no header or are cut off, as in ``skpercept.audio.AudioFile``.

    Returns
    -------
    list of BatchRow
        One for each pair, in the order of the input, with those that ``resume`` found.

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
    batch = Batch(
        output=output,
        metric=metric,
        align=align,
        match_level=match_level,
        max_delay_s=max_delay_s,
        n_jobs=n_jobs,
        resume=resume,
        overwrite=overwrite,
        progress=progress,
        raw=raw,
        allow_truncated=allow_truncated,
    )
    batch.check(pairs)
    with closing(batch.rows(list_pairs(pairs, test_dir, encoding=encoding))) as rows:
        return list(rows)
