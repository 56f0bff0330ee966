"""``rank``, and the step from the pairs' results to a ranking."""

import os
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from itertools import chain
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from skpercept._scoring import MetricLike
from skpercept._utils import first_few
from skpercept.batch import Batch
from skpercept.comparison import PairResult, scale_end
from skpercept.ranking._entries import RankingInput, list_entries
from skpercept.ranking._result import RankedSystem, Ranking, SourceSummary
from skpercept.ranking._statistics import bounded_interval, gaps_between
from skpercept.ranking._wording import finding_notes, left_out_notes

# A system gets a note if its mean level differs from the references' by at least this much.
_NOTABLE_LEVEL_DB = 3.0
_AVERAGED_COLUMNS = ("distance", "level_db", "rating")

_PairsBySystem: TypeAlias = list[list[int]]  # For one clip, the positions of each system's pairs.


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
    follow_drift: bool = True,
    channel: int | None = None,
    n_jobs: int | None = None,
    resume: bool = False,
    overwrite: bool = False,
    encoding: str | None = None,
    progress: bool = False,
    scale: Sequence[float] | None = None,
    score_column: str | None = None,
    pair_by: str | None = None,
    sources: str | None = None,
    any_order: bool = False,
) -> Ranking:
    """Order systems by their mean distance from the references, and say which differ.

    The systems are compared clip by clip, on the clips that all of them have. If a pair cannot be
    scored, its clip is left out for every system.

    Parameters
    ----------
    source : path
        The folder of references, or a table with the columns ``reference``, ``test`` and
        ``condition``. In a table, the ``group`` column says which rows belong to one clip.
        Without that column, each reference is one clip. If the table has listeners' scores, their
        means are given beside the metric's.
    system_dirs : sequence of paths, default=()
        A folder for each system. Its files are named like their references, in any format.
    conditions : sequence of str, default=None
        The systems of a table to rank. ``None`` ranks all of them, except hidden references.
    output, metric, align, match_level, max_delay_s, follow_drift, channel
        As in ``score_batch``.
    n_jobs, resume, overwrite, encoding, progress
        As in ``score_batch``.
    scale, score_column
        How to read the listeners' scores in a table, as in ``load_ratings``.
    pair_by, sources, any_order
        As in ``score_batch``. With ``sources``, a mixture is one clip, whose distance is the mean
        over its sources.

    Returns
    -------
    Ranking
        The systems in order. Print it to see the table and the verdict.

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
        follow_drift=follow_drift,
        channel=channel,
        n_jobs=n_jobs,
        resume=resume,
        overwrite=overwrite,
        progress=progress,
        sources=sources,
        any_order=any_order,
    )
    folders = [system_dirs] if isinstance(system_dirs, str | os.PathLike) else list(system_dirs)
    batch.check(source, *folders)
    entries = list_entries(
        source,
        folders,
        conditions=conditions,
        encoding=encoding,
        scale=scale,
        score_column=score_column,
        pair_by=pair_by,
    )
    sheet = ScoreSheet(entries, batch)
    with closing(batch.results(sheet.pairs, required_columns=sheet.required_columns)) as results:
        for result in results:
            sheet.add(result)
    return sheet.ranking()


class ScoreSheet:
    """Collects the numbers of each pair's result, and then makes the ranking.

    Call ``add`` with the result of each of ``pairs``, in order, and then ``ranking``.
    """

    # A resumed row from an earlier release has no findings, and may have no level.
    required_columns = ("findings",)

    def __init__(self, ranking_input: RankingInput, batch: Batch) -> None:
        pairs = [entry.pair for entry in ranking_input.entries]
        self._input = ranking_input.in_mixtures(batch.prepare(pairs, ranking_input.unpaired))
        self._batch = batch
        self.pairs = [entry.pair for entry in self._input.entries]
        # Only these parts of each result are kept, so that a large ranking needs little memory.
        self._values = {name: np.full(len(self.pairs), np.nan) for name in _AVERAGED_COLUMNS}
        self._causes: list[str | None] = []
        self._finding_kinds: list[tuple[str, ...]] = []
        self._failed: list[str] = []
        self._tests: list[str] = []  # With sources in any order, these differ from the pairs' own.
        self._source_names: list[str | None] = []

    def add(self, result: PairResult) -> None:
        """Take the result of the next pair."""
        position = len(self._causes)
        for name, values in self._values.items():
            if (value := getattr(result, name)) is not None:
                values[position] = value
        self._causes.append(result.cause)
        self._tests.append(result.test)
        self._source_names.append(result.reference_source)
        self._finding_kinds.append(result.finding_kinds)
        if result.error is not None:
            self._failed.append(result.test or result.error)

    def ranking(self) -> Ranking:
        """Return the ranking of the results."""
        scorer = self._batch.scorer
        kept, left_out = self._split_clips()
        order = np.argsort(self._means(self._values["distance"], kept).sum(axis=0), kind="stable")
        # From here on, the systems are in the order of the ranking.
        names = [self._input.systems[index] for index in order]
        kept = {clip: [by_system[index] for index in order] for clip, by_system in kept.items()}
        distances, levels_db, ratings = (
            self._means(self._values[column], kept) for column in _AVERAGED_COLUMNS
        )
        systems = [
            RankedSystem(
                name=name,
                n_clips=len(kept),
                distance=_mean_of_known(distances[:, index]),
                interval=bounded_interval(distances[:, index], (0, np.inf)),
                level_db=_mean_of_known(levels_db[:, index]),
                rating=_mean_of_known(ratings[:, index]),
            )
            for index, name in enumerate(names)
        ]
        worst_pairs = [list(map(self._worst_pair, by_system)) for by_system in kept.values()]
        findings = {name: self._findings(kept, index) for index, name in enumerate(names)}
        scale_ends = {
            name: self._scale_ends(kept, index, scorer.rating_scale)
            for index, name in enumerate(names)
        }
        listeners = self._input.listeners if kept else None
        return Ranking(
            systems=systems,
            gaps=gaps_between(names, distances),
            clips=list(kept),
            distances=distances,
            pairs=[[self._scored_paths(position) for position in row] for row in worst_pairs],
            left_out=left_out,
            notes=[
                *map(str, self._batch.notes),
                *left_out_notes(left_out, len(kept)),
                *self._pair_notes(kept),
                *finding_notes(findings, len(kept)),
                *_level_notes(systems, scorer.recipe.match_level),
                *_scale_end_notes(scale_ends, len(kept)),
            ],
            scorer=scorer,
            clip_causes=[[self._causes[position] for position in row] for row in worst_pairs],
            findings=findings,
            scale_ends=scale_ends,
            listener_scores=self._means(listeners.scores, kept) if listeners else None,
            listener_scale=listeners.scale if listeners else None,
            inputs=self._input.inputs,
            sources={name: self._sources(kept, index) for index, name in enumerate(names)},
            mixtures=self._mixture_paths(worst_pairs),
        )

    def _scored_paths(self, position: int) -> tuple[str, str]:
        return self.pairs[position]._replace(test=self._tests[position]).paths()

    def _sources(self, clips: dict[str, _PairsBySystem], system: int) -> dict[str, SourceSummary]:
        distances: dict[str, list[float]] = {}
        for by_system in clips.values():
            for position in by_system[system]:
                if (source := self._source_names[position]) is not None:
                    distances.setdefault(source, []).append(self._values["distance"][position])
        return {
            source: SourceSummary(float(np.mean(values)), float(np.median(values)), len(values))
            for source, values in sorted(distances.items())
        }

    def _mixture_paths(
        self, worst_pairs: list[list[int]]
    ) -> dict[tuple[str, str], list[tuple[str, str]]]:
        """For each of these pairs that is a source, return all the pairs of its mixture."""
        # The inner dictionaries are ordered sets: a table may list a pair more than once.
        members: dict[object, dict[tuple[str, str], None]] = {}
        for position, pair in enumerate(self.pairs):
            if pair.mixture is not None:
                members.setdefault(pair.mixture, {})[self._scored_paths(position)] = None
        return {
            self._scored_paths(position): list(members[self.pairs[position].mixture])
            for position in chain.from_iterable(worst_pairs)
            if self.pairs[position].mixture is not None
        }

    def _split_clips(self) -> tuple[dict[str, _PairsBySystem], dict[str, list[str]]]:
        """Return the clips that all systems have, and the systems that lack each other clip."""
        positions_of: dict[tuple[str, str], list[int]] = {}
        for position, entry in enumerate(self._input.entries):
            positions_of.setdefault((entry.clip, entry.system), []).append(position)
        kept, left_out = {}, {}
        for clip in self._input.clips:
            by_system = [positions_of.get((clip, system), []) for system in self._input.systems]
            # In a table, a clip may be a group of several references. A system needs them all.
            n_needed = max(1, *map(self._count_references, by_system))
            needed_sources = self._sources_at(list(chain(*by_system)))
            lacking = []
            for system, positions in zip(self._input.systems, by_system, strict=True):
                has_failed = np.isnan(self._values["distance"][positions]).any()
                lacks_a_source = self._sources_at(positions) != needed_sources
                if has_failed or lacks_a_source or self._count_references(positions) < n_needed:
                    lacking.append(system)
            if lacking:
                left_out[clip] = lacking
            else:
                kept[clip] = by_system
        return kept, left_out

    def _sources_at(self, positions: list[int]) -> set[str | None]:
        return {self._source_names[position] for position in positions} - {None}

    def _count_references(self, positions: list[int]) -> int:
        return len({os.path.normpath(self.pairs[position].reference) for position in positions})

    def _count_tests(self, positions: list[int]) -> int:
        """The sources of a mixture count as one test."""
        return len({self.pairs[position].mixture or position for position in positions})

    def _means(self, values: NDArray, clips: dict[str, _PairsBySystem]) -> NDArray[np.float64]:
        """Return the mean of the pairs' values for each clip and system: (n_clips, n_systems).

        It is NaN where none of the pairs has a value.
        """
        means = np.empty((len(clips), len(self._input.systems)))
        for index, by_system in enumerate(clips.values()):
            means[index] = [_mean_of_known(values[positions]) for positions in by_system]
        return means

    def _worst_pair(self, positions: list[int]) -> int:
        return positions[self._values["distance"][positions].argmax()]

    def _findings(self, clips: dict[str, _PairsBySystem], system: int) -> dict[str, list[str]]:
        """Return the clips in which a system has each kind of finding."""
        clips_by_kind: dict[str, list[str]] = {}
        for clip, by_system in clips.items():
            positions = by_system[system]
            kinds = {kind for position in positions for kind in self._finding_kinds[position]}
            for kind in sorted(kinds):
                clips_by_kind.setdefault(kind, []).append(clip)
        return clips_by_kind

    def _scale_ends(
        self, clips: dict[str, _PairsBySystem], system: int, scale: tuple[float, float] | None
    ) -> dict[str, int]:
        """Count the clips in which a system's predicted rating is at each end of the scale."""
        n_clips: Counter[str] = Counter()
        for by_system in clips.values():
            ratings = self._values["rating"][by_system[system]]
            ends = {scale_end(rating, scale) for rating in ratings}
            n_clips.update(sorted(filter(None, ends)))
        return dict(n_clips)

    def _pair_notes(self, clips: dict[str, _PairsBySystem]) -> list[str]:
        averaged = [
            clip for clip, by_system in clips.items() if max(map(self._count_tests, by_system)) > 1
        ]
        lists = {
            "Pairs that could not be scored": self._failed,
            "Clips for which a system has several tests, which were averaged": averaged,
        }
        return [
            f"{title} ({len(names)}): {first_few(names)}."
            for title, names in lists.items()
            if names
        ]


def _mean_of_known(values: NDArray[np.float64]) -> float | None:
    """Return the mean without missing values, such as the level of a silent file."""
    known = values[np.isfinite(values)]
    return float(known.mean()) if len(known) else None


def _scale_end_notes(scale_ends: dict[str, dict[str, int]], n_clips: int) -> list[str]:
    notes = []
    for end in ("worst", "best"):
        counts = [
            f"{name} ({ends[end]} of {n_clips} clips)"
            for name, ends in scale_ends.items()
            if end in ends
        ]
        if counts:
            notes.append(
                f"The predicted rating is at the {end} end of the scale for {first_few(counts)}. "
                "It cannot go further, so compare the distances."
            )
    return notes


def _level_notes(systems: list[RankedSystem], match_level: bool) -> list[str]:
    notes = []
    for system in systems:
        if system.level_db is None or abs(system.level_db) < _NOTABLE_LEVEL_DB:
            continue
        direction = "louder" if system.level_db > 0 else "quieter"
        note = f"{system.name} is {abs(system.level_db):.1f} dB {direction} than the references"
        notes.append(f"{note}, which the distance ignores." if match_level else f"{note}.")
    return notes
