"""The checks that fail a build, and the totals that a batch prints at its end."""

from dataclasses import dataclass, field

from skpercept.batch._baseline import Baseline
from skpercept.comparison import PairResult
from skpercept.datasets import SystemPair

_MAX_LISTED_FILES = 50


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
        line = f"Scored {n_scored} of {self.n_pairs} pairs{destination}; {self.n_failed} failed"
        if self._worst_distance is None:
            return line
        return (
            f"{line}; mean distance {self._distance_sum / n_scored:.4g}; "
            f"worst {self._worst_distance:.4g}, {self._worst_test}"
        )


@dataclass
class Gate:
    """Checks each result against the limits for a build, and keeps only the failures."""

    baseline: Baseline | None
    max_distance: float | None
    strict: bool
    _unpaired: list[str] = field(default_factory=list)
    _over_limit: list[tuple[float, str]] = field(default_factory=list)
    _unaligned: list[str] = field(default_factory=list)

    @property
    def required_columns(self) -> list[str]:
        """The columns that the checks need, and that a file from an earlier release may lack."""
        return ["alignment", "findings"] if self.strict else []

    def add(self, result: PairResult) -> None:
        """Check one result."""
        if self.baseline is not None:
            self.baseline.add(result)
        distance, limit = result.distance, self.max_distance
        if distance is not None and limit is not None and distance > limit:
            self._over_limit.append((distance, result.test))
        if self.strict and result.alignment == "none":
            self._unaligned.append(f"{result.test} against {result.reference}")

    def add_unpaired(self, pair: SystemPair) -> None:
        """Record a reference that has no test, or a test that has no reference."""
        self._unpaired.append(str(pair.error))

    def failures(self) -> list[str]:
        """Return a paragraph for each reason to fail, which lists its files, the worst first."""
        reasons = {} if self.baseline is None else self.baseline.failures()
        if self._over_limit:
            reasons[f"over the limit of {self.max_distance:g}"] = [
                f"{test}: distance {distance:.6g}"
                for distance, test in sorted(self._over_limit, reverse=True)
            ]
        reasons["with no partner (--strict)"] = self._unpaired
        reasons["that could not be lined up (--strict)"] = self._unaligned
        return [_paragraph(reason, files) for reason, files in reasons.items() if files]


def _paragraph(reason: str, files: list[str]) -> str:
    noun = "file" if len(files) == 1 else "files"
    lines = [f"{len(files)} {noun} {reason}:", *files[:_MAX_LISTED_FILES]]
    if len(files) > _MAX_LISTED_FILES:
        lines.append(f"and {len(files) - _MAX_LISTED_FILES} more")
    return "\n  ".join(lines)
