"""An earlier batch's results, and what has got worse since."""

import os
import warnings
from collections.abc import Sequence
from typing import NamedTuple

from skpercept._utils import first_few, printable
from skpercept.batch._matching import Names, match_pairs, spelled
from skpercept.batch._rows import BatchRow, Pair
from skpercept.comparison import Scorer
from skpercept.datasets import key, read_table, to_label, to_number

# Other processors and decoders round otherwise. The floor serves distances near 0.
_USUAL_SHARE, _USUAL_FLOOR = 0.005, 0.001


class _Saved(NamedTuple):
    distance: float
    fingerprint: str


class Baseline:
    """Read it, call `start` with the new pairs, `add` each new row, and ask for the `failures`.

    Attributes
    ----------
    metric : str
        The name that its rows carry, with their options.
    """

    def __init__(
        self, path: str | os.PathLike[str], *, tolerance: float | None, encoding: str | None
    ) -> None:
        self._name, self._tolerance = os.fspath(path), tolerance
        self.metric, self._saved = _read(path, encoding)
        self._old_names: dict[Names, Names] = {}
        self._missing = dict(self._saved)
        self._worse: dict[Names, tuple[float, str]] = {}
        self._other_references: list[str] = []
        self._new: list[str] = []

    def start(self, pairs: Sequence[Pair], scorer: Scorer) -> None:
        """Find each pair's row, or refuse if the distances cannot be compared."""
        if not scorer.matches(self.metric):
            raise ValueError(
                f"The baseline {self._name} was scored with {self.metric!r}, not {scorer.name!r}. "
                f"Give the --metric and the options that it was made with, or make it again"
            )
        self._is_model = not scorer.is_shipped
        self._old_names = match_pairs(self._saved.keys(), set(map(_names, pairs)))

    def add(self, row: BatchRow) -> None:
        """Compare a row with its pair's old one."""
        if row.distance is None:
            return
        if (names := self._old_names.get(_names(row))) is None:
            self._new.append(row.test)
            return
        old, new = self._saved[names], row.distance
        self._missing.pop(names, None)
        usual = _USUAL_SHARE * old.distance + _USUAL_FLOOR
        if old.fingerprint and row.fingerprint:
            if (
                self._is_model
                and old.fingerprint == row.fingerprint
                and abs(new - old.distance) > usual
            ):
                raise ValueError(
                    f"The baseline {self._name} was made with another model of the same name: "
                    f"{printable(row.test)} is unchanged, but scores {new:.6g}, not "
                    f"{old.distance:.6g}. Make the baseline again"
                )
            if old.fingerprint.partition("-")[0] != row.fingerprint.partition("-")[0]:
                self._other_references.append(row.reference)
        if (rise := new - old.distance) > (usual if self._tolerance is None else self._tolerance):
            self._worse[names] = rise, f"{row.test}: {old.distance:.6g} -> {new:.6g} (+{rise:.3g})"

    def failures(self) -> dict[str, list[str]]:
        """The pairs that got worse, worst first, and those that have no score now."""
        for remark, names in (
            ("has no score for these, so they were not checked against it", self._new),
            ("was made with other files as these references", self._other_references),
        ):
            if names:
                listed = first_few(list(dict.fromkeys(names)))
                warnings.warn(printable(f"{self._name} {remark}: {listed}"), stacklevel=2)
        return {
            f"worse than in {self._name}": [line for _, line in sorted(self._worse.values())[::-1]],
            f"missing since {self._name}": [
                f"{test}: {old.distance:.6g} -> no score"
                for (_, test), old in self._missing.items()
            ],
        }


def _names(pair: Pair | BatchRow) -> Names:
    return spelled(pair.reference), spelled(pair.test)


def _read(path: str | os.PathLike[str], encoding: str | None) -> tuple[str, dict[Names, _Saved]]:
    """The metric and the scored pairs, also from a file that a spreadsheet has saved again."""
    table = read_table(path, encoding=encoding)
    titles, (reference, test) = list(map(key, table.header)), table.pair_columns()
    if titles.count("metric") != 1 or titles.count("distance") != 1:
        raise ValueError(
            f"{table.name} is no baseline: that has one column 'metric' and one 'distance', as "
            f"`skpercept batch -o` writes them"
        )
    metric, saved = "", dict[Names, _Saved]()
    for row in table.rows:
        cells = dict(zip(titles, map(to_label, row.cells), strict=True))
        distance = to_number(cells["distance"])
        if distance is None and cells.get("error"):
            continue
        names = spelled(to_label(row.cells[reference])), spelled(to_label(row.cells[test]))
        if distance is None or distance < 0:
            raise table.error(row, f"{cells['distance'][:80]!r} is not a distance")
        if not (all(names) and cells["metric"]):
            raise table.error(row, "each row needs two files and a metric; remove totals and notes")
        metric = metric or cells["metric"]
        if cells["metric"] != metric:
            raise table.error(row, f"the metric is {cells['metric']!r}, but {metric!r} above")
        old = saved.setdefault(names, _Saved(distance, cells.get("fingerprint", "").lower()))
        if old.distance != distance:
            raise table.error(row, f"this pair has the distance {old.distance:.6g} above")
    if not saved:
        raise ValueError(f"The baseline {table.name} has no pair with a distance")
    return metric, saved
