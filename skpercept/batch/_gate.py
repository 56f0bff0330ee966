"""The checks that fail a build, and the totals that a batch prints at its end."""

import math
import warnings
from dataclasses import dataclass, field
from typing import NamedTuple

from skpercept._utils import first_few, printable
from skpercept.batch._baseline import ROUNDING, Baseline, Tolerance
from skpercept.batch._pairs import reference_checksum
from skpercept.comparison import UNKNOWN_KIND, PairResult
from skpercept.datasets import SystemPair

_MAX_LISTED_FILES = 50
_N_WORST_PAIRS = 10
# A change of level or delay is rounded to this many decimals, so that 0.3 - 0.1 is not over 0.2.
_N_DECIMALS = 9


@dataclass
class Totals:
    """Counts the results of a batch as they arrive."""

    n_pairs: int = 0
    n_failed: int = 0
    _distance_sum: float = 0.0
    _worst_distance: float | None = None
    _worst_test: str = ""

    def add(self, result: PairResult) -> None:
        """Count one result."""
        self.n_pairs += 1
        if result.distance is None:
            self.n_failed += 1
            return
        self._distance_sum += result.distance
        if self._worst_distance is None or result.distance > self._worst_distance:
            self._worst_distance, self._worst_test = result.distance, result.test

    def summary(self, output: object) -> str:
        """Return one line with the counts, the mean distance and the worst file."""
        n_scored = self.n_pairs - self.n_failed
        destination = f" into {output}" if output else ""
        line = f"Scored {n_scored} of {self.n_pairs} pairs{destination}"
        if self.n_failed:
            line += f"; {self.n_failed} could not be scored"
        if self.mean_distance is None:
            return line
        return (
            f"{line}; mean distance {self.mean_distance:.4g}; "
            f"worst {self._worst_distance:.4g}, {self._worst_test}"
        )

    @property
    def mean_distance(self) -> float | None:
        """The mean over the pairs that were scored, if there are any."""
        n_scored = self.n_pairs - self.n_failed
        return self._distance_sum / n_scored if n_scored else None


class CheckedPair(NamedTuple):
    """A pair's new result, its result in the baseline, and short names of the checks it failed."""

    new: PairResult
    old: PairResult | None
    failed_checks: list[str]

    def severity(self) -> tuple[bool, float]:
        """Return a key that sorts by failure, and then by how much the distance has risen."""
        if self.new.distance is None:
            return True, math.inf
        old_distance = 0.0 if self.old is None else self.old.distance or 0.0
        return bool(self.failed_checks), self.new.distance - old_distance


@dataclass(kw_only=True)
class Gate:
    """Checks a batch against the limits for a build. Each limit adds a check, and removes none.

    Call ``add`` with each result, then ``finish``, and then ``failures``. The first attributes
    are the options of ``skpercept batch``.

    Attributes
    ----------
    worst_pairs : list of CheckedPair
        The few pairs for a summary, the worst first.
    notes : dict
        From a statement that does not fail the build to the files that it is about.
    """

    baseline: Baseline | None
    tolerance: Tolerance | None
    mean_tolerance: Tolerance | None
    level_tolerance_db: float | None
    delay_tolerance_ms: float | None
    max_distance: float | None
    strict: bool
    worst_pairs: list[CheckedPair] = field(default_factory=list)
    notes: dict[str, list[str]] = field(default_factory=dict)
    # From a reason to the lines for the files that fail for it, each with the size of its fault.
    _failures: dict[str, dict[str, float]] = field(default_factory=dict)
    # These count only the pairs that have both an old and a new score.
    _old_totals: Totals = field(default_factory=Totals)
    _new_totals: Totals = field(default_factory=Totals)

    def __post_init__(self) -> None:
        if self.baseline is not None and self.level_tolerance_db is not None:
            self.baseline.require("level_db", "--level-tolerance")
        if self.baseline is not None and self.delay_tolerance_ms is not None:
            self.baseline.require("delay_ms", "--delay-tolerance")

    @property
    def has_checks(self) -> bool:
        """Whether any check was asked for."""
        return self.baseline is not None or self.max_distance is not None or self.strict

    @property
    def required_columns(self) -> list[str]:
        """The columns that the checks need, and that a file from an earlier release may lack."""
        if self.strict:
            return ["alignment", "findings"]
        # An empty level may only mean a silent file. The column of alignments was added in the same
        # release and every score has one, so it shows whether the level was measured.
        return [] if self.level_tolerance_db is None else ["alignment"]

    def add(self, result: PairResult) -> None:
        """Check one result."""
        old = None if self.baseline is None else self.baseline.old_result(result)
        pair = CheckedPair(result, old, [])
        distance, limit = result.distance, self.max_distance
        if distance is None:
            pair.failed_checks.append("no score")
        elif self.baseline is not None:
            self._check_against_baseline(pair, self.baseline.name)
        if distance is not None and limit is not None and distance > limit:
            line = f"{result.test}: distance {distance:.6g}"
            self._fail(pair, "over the limit", f"over the limit of {limit:g}", line, distance)
        if self.strict and result.alignment == "none":
            line = f"{result.test} against {result.reference}"
            self._fail(pair, "not lined up", "that could not be lined up (--strict)", line)
        self._keep_if_among_worst(pair)

    def add_unpaired(self, files: SystemPair) -> None:
        """Record a reference that has no test, or a test that has no reference."""
        pair = CheckedPair(PairResult(test=files.test or files.reference, metric=""), None, [])
        self._fail(pair, "no partner", "with no partner (--strict)", str(files.error))
        self._keep_if_among_worst(pair)

    def finish(self) -> None:
        """Fail the baseline's pairs that have no score now, and give the notes as warnings."""
        if self.baseline is not None:
            for old, has_row in self.baseline.without_new_score():
                pair = CheckedPair(PairResult(test=old.test, metric=""), old, [])
                line = f"{old.test}: {old.distance:.6g} -> no score"
                self._fail(pair, "missing", f"missing since {self.baseline.name}", line)
                if not has_row:  # Otherwise ``add`` has seen the row with its error.
                    self._keep_if_among_worst(pair)
        for statement, files in self.notes.items():
            listed = first_few(list(dict.fromkeys(files)))
            warnings.warn(printable(f"{statement}: {listed}"), stacklevel=2)

    def failures(self) -> list[tuple[str, list[str]]]:
        """Return each reason to fail, with the lines for its files, the worst first."""
        failures = []
        for reason, sizes in self._failures.items():
            lines = sorted(sizes, key=lambda line: -sizes[line])
            if len(lines) > _MAX_LISTED_FILES:
                lines[_MAX_LISTED_FILES:] = [f"and {len(lines) - _MAX_LISTED_FILES} more"]
            failures.append((f"{count_files(len(sizes))} {reason}", lines))
        means = self.means()
        if means and self.mean_tolerance and self.mean_tolerance.is_exceeded(*means):
            failures.append(
                ("the mean distance rose by more than --mean-tolerance", [_rise(*means)])
            )
        return failures

    def means(self) -> tuple[float, float] | None:
        """Return the old and the new mean distance of the pairs that have both scores."""
        old, new = self._old_totals.mean_distance, self._new_totals.mean_distance
        return None if old is None or new is None else (old, new)

    def _check_against_baseline(self, pair: CheckedPair, name: str) -> None:
        new, old = pair.new, pair.old
        if old is None or old.distance is None or new.distance is None:
            statement = f"{name} has no score for these, so they were not checked against it"
            self._note(statement, new.test)
            return
        self._old_totals.add(old)
        self._new_totals.add(new)
        old_checksum = reference_checksum(old.fingerprint or "")
        new_checksum = reference_checksum(new.fingerprint or "")
        if old_checksum and new_checksum and old_checksum != new_checksum:
            self._note(
                f"{name} was made with different versions of these references", new.reference
            )

        if (self.tolerance or ROUNDING).is_exceeded(old.distance, new.distance):
            line = f"{new.test}: {_rise(old.distance, new.distance)}"
            self._fail(pair, "worse", f"worse than in {name}", line, new.distance - old.distance)
            if self.mean_tolerance and not self.tolerance:
                statement = (
                    "--mean-tolerance limits only the mean. Without --tolerance, each file may "
                    "still rise by only 0.5%, and these rose by more"
                )
                self._note(statement, new.test)
        self._check_change(pair, "level", "dB", old.level_db, new.level_db, self.level_tolerance_db)
        self._check_change(pair, "delay", "ms", old.delay_ms, new.delay_ms, self.delay_tolerance_ms)
        if self.delay_tolerance_ms is not None and new.alignment == "off":
            self._note("Without alignment, --delay-tolerance has no delay to check", new.test)

        if self.strict and UNKNOWN_KIND in old.finding_kinds:
            statement = (
                f"{name} has no findings saved for some pairs, so --strict cannot tell which of "
                "their findings are new. Make the baseline again to check these"
            )
            self._note(statement, new.test)
        elif self.strict and (kinds := sorted({*new.finding_kinds} - {*old.finding_kinds})):
            reason = f"with a kind of finding that is new since {name} (--strict)"
            self._fail(pair, "new finding", reason, f"{new.test}: {', '.join(kinds)}")

    def _check_change(
        self,
        pair: CheckedPair,
        quantity: str,
        unit: str,
        old: float | None,
        new: float | None,
        tolerance: float | None,
    ) -> None:
        """Fail a level or a delay that has changed too much, in either direction."""
        if tolerance is None or old == new:
            return
        # There is no level if one of the two files is silent.
        change = math.inf if old is None or new is None else round(abs(new - old), _N_DECIMALS)
        if change > tolerance:
            before, after = ("silent" if v is None else f"{v:z.2f} {unit}" for v in (old, new))
            reason = f"whose {quantity} changed by more than {tolerance:g} {unit}"
            line = f"{pair.new.test}: {before} -> {after}"
            self._fail(pair, f"{quantity} {before} to {after}", reason, line, change)

    def _fail(self, pair: CheckedPair, check: str, reason: str, line: str, size: float = 0) -> None:
        pair.failed_checks.append(check)
        self._failures.setdefault(reason, {})[line] = size

    def _note(self, statement: str, file: str) -> None:
        self.notes.setdefault(statement, []).append(file)

    def _keep_if_among_worst(self, pair: CheckedPair) -> None:
        if pair in self.worst_pairs:  # A table of ratings may list a pair once for each listener.
            return
        pairs = sorted([*self.worst_pairs, pair], key=CheckedPair.severity, reverse=True)
        self.worst_pairs = pairs[:_N_WORST_PAIRS]


def count_files(n_files: int) -> str:
    """Return "1 file", "2 files" and so on."""
    return "1 file" if n_files == 1 else f"{n_files} files"


def _rise(old: float, new: float) -> str:
    percentage = f", {new / old - 1:+.1%}" if old else ""
    return f"{old:.6g} -> {new:.6g} ({new - old:+.3g}{percentage})"
