"""Reading the results of an earlier batch, and finding a pair in them even if it has moved."""

import math
import os
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import chain, product
from typing import NamedTuple, Self, TypeAlias

from skpercept._utils import comparable, key, printable
from skpercept.batch._batch import Batch
from skpercept.batch._pairs import FilePair
from skpercept.comparison import UNKNOWN_KIND, Finding, PairResult
from skpercept.datasets import read_table, stem_of, to_label, to_number

_PairNames: TypeAlias = tuple[str, str]  # The normalised paths of a reference and its test.


class Tolerance(NamedTuple):
    """How far a distance may rise: by a fraction of its old value, plus a fixed amount."""

    fraction: float
    amount: float

    @classmethod
    def parse(cls, option: str, text: str | None) -> Self | None:
        """Read the value of an option, which is a number or a percentage.

        >>> Tolerance.parse("--tolerance", "0.2"), Tolerance.parse("--tolerance", "10%")
        (Tolerance(fraction=0.0, amount=0.2), Tolerance(fraction=0.1, amount=0.0))
        """
        if text is None:
            return None
        try:
            number = float(text.strip().removesuffix("%"))
        except ValueError:
            number = math.nan
        if not number >= 0:
            raise ValueError(
                f"{option} must be a number or a percentage, 0 or more, such as 0.2 or 10%. It "
                f"cannot be {text!r}."
            )
        return cls(number / 100, 0.0) if "%" in text else cls(0.0, number)

    def is_exceeded(self, old: float, new: float) -> bool:
        """Whether a distance has risen by more than this tolerance."""
        return new - old > self.fraction * old + self.amount


# This allows for the rounding of another processor or decoder, and is the default tolerance. The
# fixed amount matters for distances near 0.
ROUNDING = Tolerance(fraction=0.005, amount=0.001)


class Baseline:
    """The scores of an earlier batch.

    Call ``start`` with the new pairs, and then ``old_result`` with each new result.

    Attributes
    ----------
    name : str
        The path of the results file.
    metric : str
        The name of the metric, as the baseline's rows record it.
    """

    def __init__(self, path: str | os.PathLike[str], *, encoding: str | None) -> None:
        self.name = os.fspath(path)
        self.metric, self._old_results = _read_baseline(path, encoding)
        self._shipped_metric: str | None = None
        self._old_names: dict[_PairNames, _PairNames] = {}
        self._scored: set[_PairNames] = set()

    def require(self, column: str, option: str) -> None:
        """Refuse the baseline if it lacks the values that an option compares with."""
        for old in self._old_results.values():
            # A level is also empty if a file is silent, but such a row has an alignment.
            may_be_silent = column == "level_db" and old.alignment is not None
            if getattr(old, column) is None and not may_be_silent:
                raise ValueError(
                    f"{option} needs the column '{column}', but the baseline {self.name} has no "
                    f"value in it for {old.test}. Make the baseline again."
                )

    def start(self, pairs: Sequence[FilePair], batch: Batch) -> None:
        """Find the old score of each pair. Refuse a batch whose distances are not comparable."""
        if not batch.scorer.matches(self.metric):
            raise ValueError(
                f"The baseline {self.name} was scored with {self.metric!r}, not "
                f"{batch.scorer.name!r}. Give the --metric and the options that it was made with, "
                "or make the baseline again."
            )
        if batch.scorer.is_shipped:
            self._shipped_metric = batch.shipped_metric_behind(self.metric)
        # With sources in any order, a reference may have had another test of its mixture.
        possible_names = [
            [_pair_names(pair.reference, test) for test in pair.possible_tests()] for pair in pairs
        ]
        matches = _match_pairs(self._old_results.keys(), set(chain(*possible_names)))
        # In folders, the reference identifies a pair, whatever name the build gives to its test.
        references = [
            names[0][0] for pair, names in zip(pairs, possible_names, strict=True) if pair.clip
        ]
        by_reference = _match_references(self._old_results.keys(), references)
        taken = set(matches.values())
        for names in possible_names:
            old_names = next((matches[each] for each in names if each in matches), None)
            if old_names is None and by_reference.get(names[0][0]) not in taken:
                old_names = by_reference.get(names[0][0])
            if old_names is not None:
                self._old_names |= dict.fromkeys(names, old_names)

    def old_result(self, new: PairResult) -> PairResult | None:
        """Return the baseline's result for the same pair, or None if it has no score for it."""
        names = self._old_names.get(_pair_names(new.reference, new.test))
        if names is None:
            return None
        old = self._old_results[names]
        if old.distance is None or new.distance is None:
            return old
        self._scored.add(names)
        has_same_files = old.fingerprint is not None and old.fingerprint == new.fingerprint
        has_same_score = not ROUNDING.is_exceeded(*sorted([old.distance, new.distance]))
        if has_same_files and not has_same_score and self._may_be_another_metric(old):
            raise ValueError(
                f"The baseline {self.name} was made with another model or other parameters, under "
                f"the same name: {printable(new.test)} is unchanged, but scores "
                f"{new.distance:.6g}, not {old.distance:.6g}. Make the baseline again."
            )
        return old

    def without_new_score(self) -> Iterator[tuple[PairResult, bool]]:
        """Yield each old result that has no new score, and whether the new batch has its pair."""
        matched = set(self._old_names.values())
        for names, old in self._old_results.items():
            if names not in self._scored:
                yield old, names in matched

    def _may_be_another_metric(self, old: PairResult) -> bool:
        """Whether the name in a row leaves it open which metric scored it.

        Earlier releases kept the name of a user's model when it was trained again. They also
        recorded a Pipeline with changed parameters as plain "bm" or "euclidean".
        """
        if self._shipped_metric in ("bm", "euclidean"):
            return UNKNOWN_KIND in old.finding_kinds
        return self._shipped_metric is None


def _read_baseline(
    path: str | os.PathLike[str], encoding: str | None
) -> tuple[str, dict[_PairNames, PairResult]]:
    """Return the metric's name and the results of the pairs that have a score.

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
    scores: dict[_PairNames, PairResult] = {}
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
        kinds = cells.get("findings", UNKNOWN_KIND).split()
        result = PairResult(
            test=names[1],
            metric=metric,
            distance=distance,
            delay_ms=to_number(cells.get(key("delay_ms"), "")),
            level_db=to_number(cells.get(key("level_db"), "")),
            fingerprint=cells.get("fingerprint", "").lower() or None,
            # Without the column of levels, an empty level must not be taken for a silent file.
            alignment=(cells.get("alignment") or None) if key("level_db") in cells else None,
            findings=tuple(Finding(kind, "") for kind in kinds),
        )
        first = scores.setdefault(names, result)
        if first.distance != distance:
            raise table.error(
                row, f"an earlier row has another distance for this pair, {first.distance:.6g}"
            )
    if not scores:
        raise ValueError(f"The baseline {table.name} has no pair with a distance.")
    return metric, scores


def _pair_names(reference: str, test: str) -> _PairNames:
    """Write both paths in the same way, whichever operating system they come from."""
    return comparable(reference), comparable(test)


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


def _match_references(old: Collection[_PairNames], references: list[str]) -> dict[str, _PairNames]:
    """Map each new reference to its old pair, if it has only one pair in each of the batches."""
    old_counts, new_counts = Counter(reference for reference, _ in old), Counter(references)
    old_pairs = {(names[0], ""): names for names in old if old_counts[names[0]] == 1}
    matches = _match_pairs(old_pairs, {(name, "") for name in references if new_counts[name] == 1})
    return {reference: old_pairs[names] for (reference, _), names in matches.items()}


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
