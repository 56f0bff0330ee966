"""From pairs to a ranking."""

import os
from collections.abc import Sequence
from contextlib import closing

import numpy as np
from numpy.typing import NDArray

from skpercept._scoring import MetricLike
from skpercept._utils import first_few
from skpercept.batch import Batch, BatchRow
from skpercept.comparison import Scorer
from skpercept.ranking._entries import Entries, list_entries
from skpercept.ranking._result import RankedSystem, Ranking
from skpercept.ranking._statistics import gaps_between, mean_intervals
from skpercept.ranking._wording import left_out_notes

_NOTABLE_LEVEL_DB = 3.0


def rank(
    source: str | os.PathLike[str],
    system_dirs: Sequence[str | os.PathLike[str]] | str | os.PathLike[str] = (),
    *,
    conditions: Sequence[str] | None = None,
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
) -> Ranking:
    """Order systems by their mean distance from the references, and say which differ.

    Systems are compared clip by clip, on the clips that all of them have. A pair that cannot be
    scored leaves its clip out.

    Parameters
    ----------
    source : path
        The folder of references; or a table with the columns ``reference``, ``test`` and
        ``condition``. Its clips are its ``group`` column, or else its references.
    system_dirs : sequence of paths, default=()
        A folder for each system, with files named like their references, in any format.
    conditions : sequence of str, default=None
        Which of a table's systems to rank. None is all but hidden references.
    output, metric, align, match_level, max_delay_s, n_jobs, resume, overwrite, encoding, progress
        As in ``score_batch``.

    Returns
    -------
    Ranking

    Examples
    --------
    >>> import numpy as np, pathlib, soundfile, tempfile
    >>> clips = np.random.default_rng(0).uniform(-0.5, 0.5, (5, 8000))
    >>> with tempfile.TemporaryDirectory() as root:
    ...     folders = [pathlib.Path(root, name) for name in ("clean", "hard", "soft")]
    ...     for folder, limit in zip(folders, (1, 0.1, 0.4)):
    ...         folder.mkdir()
    ...         for index, clip in enumerate(clips):
    ...             soundfile.write(folder / f"{index}.wav", clip.clip(-limit, limit), 16000)
    ...     rank(folders[0], folders[1:]).best
    'soft'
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
    )
    batch.check(source)
    folders = [system_dirs] if isinstance(system_dirs, str | os.PathLike) else list(system_dirs)
    sheet = ScoreSheet(list_entries(source, folders, conditions=conditions, encoding=encoding))
    with closing(batch.rows(sheet.pairs, needs_every_column=True)) as rows:
        for row in rows:
            sheet.add(row)
    return sheet.ranking(batch.scorer)


class ScoreSheet:
    """Takes the rows of ``pairs`` in order, keeps only their numbers, and makes the ranking."""

    def __init__(self, entries: Entries) -> None:
        self._entries, self._systems, self._clips = entries
        self.pairs = [entry.pair for entry in self._entries]
        self._numbers = np.full((len(self.pairs), 3), np.nan)  # Distance, level and rating.
        self._unaligned: list[str] = []
        self._errors: list[str] = []
        self._n_rows = 0

    def add(self, row: BatchRow) -> None:
        self._numbers[self._n_rows] = np.array([row.distance, row.level_db, row.rating], float)
        self._n_rows += 1
        if row.alignment == "none":
            self._unaligned.append(row.test)
        if row.error is not None:
            self._errors.append(row.test or row.error)

    def ranking(self, scorer: Scorer) -> Ranking:
        cells, left_out = self._cells()
        shape = len(cells), len(self._systems), 3
        numbers = np.reshape(
            [self._numbers[cell].mean(axis=0) for clip in cells.values() for cell in clip], shape
        )
        order = np.argsort(numbers[..., 0].sum(axis=0), kind="stable")
        names, numbers = [self._systems[index] for index in order], numbers[:, order]
        systems = [_system(name, numbers[:, index]) for index, name in enumerate(names)]
        return Ranking(
            systems=systems,
            gaps=gaps_between(names, numbers[..., 0]),
            clips=list(cells),
            distances=numbers[..., 0],
            pairs=[[self._worst(clip[index]) for index in order] for clip in cells.values()],
            left_out=left_out,
            notes=left_out_notes(left_out, len(cells))
            + self._cautions(cells)
            + _level_notes(systems, scorer.recipe.match_level),
            scorer=scorer,
        )

    def _cells(self) -> tuple[dict[str, list[list[int]]], dict[str, list[str]]]:
        """Each system's rows for the clips that all have, and who lacks each other clip."""
        rows: dict[tuple[str, str], list[int]] = {}
        for index, (_, clip, system) in enumerate(self._entries):
            rows.setdefault((clip, system), []).append(index)
        cells, left_out = {}, {}
        for clip in self._clips:
            found = [rows.get((clip, system), []) for system in self._systems]
            # A table's group may have several references, and a system needs them all.
            counts = [len({self.pairs[index].reference for index in cell}) for cell in found]
            lacking = [
                system
                for system, cell, count in zip(self._systems, found, counts, strict=True)
                if count < max(1, *counts) or np.isnan(self._numbers[cell, 0]).any()
            ]
            if lacking:
                left_out[clip] = lacking
            else:
                cells[clip] = found
        return cells, left_out

    def _worst(self, cell: list[int]) -> tuple[str, str]:
        return self.pairs[cell[self._numbers[cell, 0].argmax()]].paths()

    def _cautions(self, cells: dict[str, list[list[int]]]) -> list[str]:
        several = [name for name, clip in cells.items() if any(len(cell) > 1 for cell in clip)]
        lists = {
            "Pairs that could not be scored": self._errors,
            "Pairs that could not be lined up, and may score too high": self._unaligned,
            "Clips for which a system has several tests, which were averaged": several,
        }
        return [
            f"{what} ({len(items)}): {first_few(items)}." for what, items in lists.items() if items
        ]


def _level_notes(systems: list[RankedSystem], match_level: bool) -> list[str]:
    return [
        f"{name} is {abs(level_db):.1f} dB {'louder' if level_db > 0 else 'quieter'} than the "
        f"references" + (", which the distance ignores." if match_level else ".")
        for name, _, _, _, level_db, _ in systems
        if level_db is not None and abs(level_db) >= _NOTABLE_LEVEL_DB
    ]


def _system(name: str, numbers: NDArray[np.float64]) -> RankedSystem:
    # A silent file has no level.
    known = (column[np.isfinite(column)] for column in numbers.T)
    distance, level_db, rating = (float(each.mean()) if len(each) else None for each in known)
    interval = None
    if len(numbers) > 1:
        ((low, high),) = mean_intervals(numbers[:, :1]).tolist()
        interval = max(low, 0.0), high
    return RankedSystem(name, len(numbers), distance, interval, level_db, rating)
