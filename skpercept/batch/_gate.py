"""What fails a build, and the line that ends a batch."""

from dataclasses import dataclass, field

from skpercept.batch._baseline import Baseline
from skpercept.batch._rows import BatchRow
from skpercept.datasets import SystemPair

_N_LISTED = 50


@dataclass
class Tally:
    """Counts rows as they pass."""

    n_rows: int = 0
    n_failed: int = 0
    _total: float = 0.0
    _worst: tuple[float, str] | None = None

    def add(self, row: BatchRow) -> None:
        self.n_rows += 1
        if row.distance is None:
            self.n_failed += 1
            return
        self._total += row.distance
        if self._worst is None or row.distance > self._worst[0]:
            self._worst = row.distance, row.test

    def line(self, output: object) -> str:
        """How many were scored and failed, the mean, and the worst file."""
        n_scored = self.n_rows - self.n_failed
        parts = [
            f"Scored {n_scored} of {self.n_rows} pairs" + (f" into {output}" if output else ""),
            f"{self.n_failed} failed",
        ]
        if self._worst is not None:
            distance, test = self._worst
            parts += [
                f"mean distance {self._total / n_scored:.4g}",
                f"worst {distance:.4g}, {test}",
            ]
        return "; ".join(parts)


@dataclass
class Gate:
    """Looks at each row, and keeps only what is wrong."""

    baseline: Baseline | None
    max_distance: float | None
    strict: bool
    _unpaired: list[str] = field(default_factory=list)
    _over: list[tuple[float, str]] = field(default_factory=list)
    _unaligned: list[str] = field(default_factory=list)

    def add(self, row: BatchRow) -> None:
        if self.baseline is not None:
            self.baseline.add(row)
        if row.distance and self.max_distance is not None and row.distance > self.max_distance:
            self._over.append((row.distance, row.test))
        if self.strict and row.alignment == "none":
            self._unaligned.append(f"{row.test} against {row.reference}")

    def add_unpaired(self, pair: SystemPair) -> None:
        self._unpaired.append(str(pair.error))

    def failures(self) -> list[str]:
        """A paragraph for each reason to fail, with the worst pairs first."""
        reasons = {} if self.baseline is None else self.baseline.failures()
        if self._over:
            reasons[f"over the limit of {self.max_distance:g}"] = [
                f"{test}: distance {distance:.6g}" for distance, test in sorted(self._over)[::-1]
            ]
        reasons["with no partner (--strict)"] = self._unpaired
        reasons["that could not be lined up (--strict)"] = self._unaligned
        return [_paragraph(reason, lines) for reason, lines in reasons.items() if lines]


def _paragraph(reason: str, lines: list[str]) -> str:
    more = [f"and {len(lines) - _N_LISTED} more"] if len(lines) > _N_LISTED else []
    title = f"{len(lines)} file{'s' * (len(lines) > 1)} {reason}:"
    return "\n  ".join([title, *lines[:_N_LISTED], *more])
