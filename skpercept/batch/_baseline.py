"""Comparing a batch with the results of an earlier one, even if the files have moved since."""

import os
import unicodedata
import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from itertools import product
from typing import NamedTuple, TypeAlias

from skpercept._utils import first_few, printable
from skpercept.batch._batch import Batch
from skpercept.batch._pairs import FilePair, reference_checksum
from skpercept.comparison import PairResult
from skpercept.datasets import key, read_table, stem_of, to_label, to_number

# By default a distance may rise by this fraction of itself plus this amount. That allows for the
# rounding of another processor or decoder. The fixed amount matters for distances near 0.
_DEFAULT_RELATIVE_TOLERANCE = 0.005
_DEFAULT_ABSOLUTE_TOLERANCE = 0.001

_PairNames: TypeAlias = tuple[str, str]  # The normalised paths of a reference and its test.


class _OldScore(NamedTuple):
    distance: float
    fingerprint: str  # Empty if the baseline has none.


class Baseline:
    """The results of an earlier batch, and what has got worse since.

    Call ``start`` with the new pairs, then ``add`` with each new result, and then ``failures``.

    Attributes
    ----------
    metric : str
        The name of the metric, as the baseline's rows record it.
    """

    def __init__(
        self, path: str | os.PathLike[str], *, tolerance: float | None, encoding: str | None
    ) -> None:
        self._file_name, self._tolerance = os.fspath(path), tolerance
        self.metric, self._old_scores = _read_baseline(path, encoding)
        self._is_name_exact = True
        self._old_names: dict[_PairNames, _PairNames] = {}
        self._not_yet_scored = dict(self._old_scores)
        self._worse: dict[_PairNames, tuple[float, str]] = {}
        self._changed_references: list[str] = []
        self._new_tests: list[str] = []

    def start(self, pairs: Sequence[FilePair], batch: Batch) -> None:
        """Find the old score of each pair. Refuse a scorer whose distances are not comparable."""
        scorer = batch.scorer
        if not scorer.matches(self.metric):
            raise ValueError(
                f"The baseline {self._file_name} was scored with {self.metric!r}, not "
                f"{scorer.name!r}. Give the --metric and the options that it was made with, or "
                "make the baseline again."
            )
        # Earlier releases recorded the same name for a model after it was trained again, and
        # recorded "bm" or "euclidean" also for a Pipeline with changed parameters.
        shipped_metric = batch.shipped_metric_behind(self.metric) if scorer.is_shipped else None
        self._is_name_exact = shipped_metric not in (None, "bm", "euclidean")
        new_names = {_pair_names(pair.reference, pair.test) for pair in pairs}
        self._old_names = _match_pairs(self._old_scores.keys(), new_names)

    def add(self, result: PairResult) -> None:
        """Compare a new result with the old score of its pair."""
        if result.distance is None:
            return
        names = self._old_names.get(_pair_names(result.reference, result.test))
        if names is None:
            self._new_tests.append(result.test)
            return
        self._not_yet_scored.pop(names, None)
        old = self._old_scores[names]
        rise = result.distance - old.distance
        default_tolerance = _DEFAULT_RELATIVE_TOLERANCE * old.distance + _DEFAULT_ABSOLUTE_TOLERANCE

        if old.fingerprint and result.fingerprint:
            has_same_files = old.fingerprint == result.fingerprint
            if not self._is_name_exact and has_same_files and abs(rise) > default_tolerance:
                raise ValueError(
                    f"The baseline {self._file_name} was made with another model or other "
                    f"parameters, under the same name: {printable(result.test)} is unchanged, "
                    f"but scores {result.distance:.6g}, not {old.distance:.6g}. Make the baseline "
                    "again."
                )
            if reference_checksum(old.fingerprint) != reference_checksum(result.fingerprint):
                self._changed_references.append(result.reference)

        if rise > (default_tolerance if self._tolerance is None else self._tolerance):
            line = f"{result.test}: {old.distance:.6g} -> {result.distance:.6g} (+{rise:.3g})"
            self._worse[names] = rise, line

    def failures(self) -> dict[str, list[str]]:
        """Return the lines for the pairs that got worse, and for those that have no score now.

        This also warns about new pairs and changed references, which do not fail a build.
        """
        self._warn("has no score for these, so they were not checked against it", self._new_tests)
        self._warn("was made with different versions of these references", self._changed_references)
        worse = [line for _, line in sorted(self._worse.values(), reverse=True)]
        missing = [
            f"{test}: {old.distance:.6g} -> no score"
            for (_, test), old in self._not_yet_scored.items()
        ]
        return {
            f"worse than in {self._file_name}": worse,
            f"missing since {self._file_name}": missing,
        }

    def _warn(self, statement: str, files: list[str]) -> None:
        if files:
            listed = first_few(list(dict.fromkeys(files)))
            warnings.warn(printable(f"{self._file_name} {statement}: {listed}"), stacklevel=3)


def _read_baseline(
    path: str | os.PathLike[str], encoding: str | None
) -> tuple[str, dict[_PairNames, _OldScore]]:
    """Return the metric's name and the scores.

    The general table reader is used, because a spreadsheet may have saved the file again with
    another encoding, separator or order of columns.
    """
    table = read_table(path, encoding=encoding)
    columns = [key(title) for title in table.header]
    reference_column, test_column = table.pair_columns()
    if columns.count("metric") != 1 or columns.count("distance") != 1:
        raise ValueError(
            f"{table.name} is not a baseline. A baseline has one column 'metric' and one column "
            "'distance', as `skpercept batch -o` writes them."
        )
    metric = ""
    scores: dict[_PairNames, _OldScore] = {}
    for row in table.rows:
        texts = [to_label(cell) for cell in row.cells]
        cells = dict(zip(columns, texts, strict=True))
        distance = to_number(cells["distance"])
        if distance is None and cells.get("error"):
            continue
        if distance is None or distance < 0:
            raise table.error(row, f"{cells['distance'][:80]!r} is not a distance")
        names = _pair_names(texts[reference_column], texts[test_column])
        if not (all(names) and cells["metric"]):
            raise table.error(
                row, "each row needs two files and a metric, so remove any totals and notes"
            )
        metric = metric or cells["metric"]
        if cells["metric"] != metric:
            raise table.error(
                row, f"the metric is {cells['metric']!r}, but earlier rows have {metric!r}"
            )
        first = scores.setdefault(names, _OldScore(distance, cells.get("fingerprint", "").lower()))
        if first.distance != distance:
            raise table.error(
                row, f"an earlier row has another distance for this pair, {first.distance:.6g}"
            )
    if not scores:
        raise ValueError(f"The baseline {table.name} has no pair with a distance.")
    return metric, scores


def _pair_names(reference: str, test: str) -> _PairNames:
    """Write both paths in the same way, whichever operating system they come from."""

    def normalised(path: str) -> str:
        return unicodedata.normalize("NFC", printable(path).strip().replace("\\", "/"))

    return normalised(reference), normalised(test)


class _FolderMove(NamedTuple):
    """A change of the folders at the start of a path. Each is empty or ends with a slash."""

    old_folder: str
    new_folder: str

    def applied_to(self, path: str) -> str:
        return self.new_folder + path.removeprefix(self.old_folder)


_NO_MOVE = _FolderMove("", "")


def _match_pairs(
    old: Collection[_PairNames], new: Collection[_PairNames]
) -> dict[_PairNames, _PairNames]:
    """Map each new pair that is in the baseline to its old names. No old pair is used twice.

    All references are assumed to have moved together, and so are all tests. The two moves that
    match the most pairs are chosen. An extension may differ too, if only one pair then fits.

    >>> _match_pairs({("r/a.wav", "v1/a.mp3")}, {("/ci/r/a.wav", "v2/a.opus")})
    {('/ci/r/a.wav', 'v2/a.opus'): ('r/a.wav', 'v1/a.mp3')}
    """
    reference_moves = _best_moves({path for path, _ in old}, {path for path, _ in new})
    test_moves = _best_moves({path for _, path in old}, {path for _, path in new})
    candidates = (
        _match_after_moves(old, new, reference_move, test_move)
        for reference_move, test_move in product(reference_moves, test_moves)
    )
    return max(candidates, key=len)


def _best_moves(old_paths: set[str], new_paths: set[str]) -> list[_FolderMove]:
    """Return the moves that turn the most old paths into new ones, or no move if that does."""
    old_folders, new_folders = _common_folders(old_paths), _common_folders(new_paths)
    # Usually the deepest common folder has moved. But if a subfolder was added or removed, the
    # folder that moved is higher up on one side. So try every depth on each side in turn.
    moves = [_NO_MOVE]
    moves += [_FolderMove(old_folders[-1], folder) for folder in new_folders]
    moves += [_FolderMove(folder, new_folders[-1]) for folder in old_folders]
    old_stems, new_stems = set(map(stem_of, old_paths)), set(map(stem_of, new_paths))
    n_found = {
        move: sum(move.applied_to(stem) in new_stems for stem in old_stems) for move in moves
    }
    most_found = max(n_found.values())
    if n_found[_NO_MOVE] == most_found:
        return [_NO_MOVE]
    return [move for move, count in n_found.items() if count == most_found]


def _common_folders(paths: Iterable[str]) -> list[str]:
    """Return the folders that contain all the paths, from "" down to the deepest."""
    prefix = os.path.commonprefix([path for path in paths if path])  # noqa: RUF071 - Cut below.
    return ["", *(prefix[: index + 1] for index, letter in enumerate(prefix) if letter == "/")]


def _match_after_moves(
    old: Collection[_PairNames],
    new: Collection[_PairNames],
    reference_move: _FolderMove,
    test_move: _FolderMove,
) -> dict[_PairNames, _PairNames]:
    """Match the pairs by their whole paths, and then the rest without their extensions."""
    unmatched_old = {
        (reference_move.applied_to(reference), test_move.applied_to(test)): (reference, test)
        for reference, test in old
    }
    matches = {names: unmatched_old.pop(names) for names in new if names in unmatched_old}
    old_by_stems = _by_unique_stems(unmatched_old)
    new_by_stems = _by_unique_stems([names for names in new if names not in matches])
    for stems, moved_names in old_by_stems.items():
        if stems in new_by_stems:
            matches[new_by_stems[stems]] = unmatched_old[moved_names]
    return matches


def _by_unique_stems(pairs: Collection[_PairNames]) -> dict[_PairNames, _PairNames]:
    """Index the pairs by their paths without extensions. Leave out those that then coincide."""
    stems = [(stem_of(reference), stem_of(test)) for reference, test in pairs]
    counts = Counter(stems)
    return {each: names for each, names in zip(stems, pairs, strict=True) if counts[each] == 1}
