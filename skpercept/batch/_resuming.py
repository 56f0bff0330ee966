"""Making sure that saved rows belong to the run that is about to add to them."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from skpercept._utils import first_few, printable
from skpercept.batch._fingerprints import UNREAD, fingerprint_of
from skpercept.batch._results import ResultsFile
from skpercept.batch._rows import BatchRow, Pair
from skpercept.comparison import Scorer

# Another processor and decoder move a distance by up to a tenth of this.
_RELATIVE_TOLERANCE = 1e-3
_WHAT_TO_DO = "Repeat the first run's arguments, start again with --overwrite, or write elsewhere"


@dataclass
class Resumption:
    """Brings a results file's rows up to date, if they are the start of what this run writes."""

    results: ResultsFile
    pairs: Sequence[Pair]
    scorer: Scorer
    score: Callable[[Sequence[Pair]], Iterable[BatchRow]]
    needs_every_column: bool

    def rows(self, advance: Callable[[], None]) -> Iterator[BatchRow]:
        """The saved rows, after scoring again those whose files have changed."""
        stale, renewed = self._review(advance)
        try:
            again = self.score([self.pairs[index] for index in stale])
            for index, row in zip(stale, again, strict=True):
                renewed[index] = row
                advance()
        finally:  # A stale row that Ctrl-C leaves is still known by its fingerprint.
            if renewed or self.results.is_first_format:
                saved = enumerate(self.results.saved_rows())
                self.results.replace(renewed.get(index, row) for index, row in saved)
        for row, pair in zip(self.results.saved_rows(), self.pairs, strict=False):
            yield row._replace(reference=pair.reference, test=pair.test)

    def _review(self, advance: Callable[[], None]) -> tuple[list[int], dict[int, BatchRow]]:
        """The positions of the rows to score again, and the rows that need only a fingerprint."""
        stale, changed, gone = [], [], []
        renewed: dict[int, BatchRow] = {}
        first = last = None
        for index, (row, pair) in enumerate(self._saved()):
            now = fingerprint_of(pair)
            if row.metric != printable(self.scorer.name):  # An earlier release's name for it.
                renewed[index] = row = row._replace(metric=self.scorer.name)
            if row.distance is not None and now is not None and UNREAD in now:
                gone.append(row.test)
            elif self._has_changed(row, pair, now):
                stale.append(index)
                changed += [row.test] * (row.distance is not None)
                continue
            elif self.needs_every_column and row.error is None and row.alignment is None:
                stale.append(index)
                continue
            else:
                if row.fingerprint != now:
                    renewed[index] = row._replace(fingerprint=now)
                if row.distance:  # Every metric agrees on a distance of 0.
                    last = (index, row.distance)
                    first = first or last
            advance()
        if first and last:
            renewed |= self._probe(dict([first, last]))
        elif len(changed) > 1 and not gone and not self.results.is_first_format:
            raise self._refusal(
                f"{first_few(changed)} now have other files, so the metric or the audio has changed"
            )
        if changed:
            self._warn(f"scoring again, as a file has changed: {first_few(changed)}")
        if gone:
            self._warn(f"keeping the scores of pairs that have lost a file: {first_few(gone)}")
        if self.results.is_first_format:
            self._warn("it has no fingerprints yet, so only the files' dates could be checked")
        return stale, renewed

    def _saved(self) -> Iterator[tuple[BatchRow, Pair]]:
        for index, row in enumerate(self.results.saved_rows()):
            if index == len(self.pairs):
                raise self._refusal("it has more rows than there are pairs")
            pair = self.pairs[index]
            if (row.reference, row.test) != (printable(pair.reference), printable(pair.test)):
                raise self._refusal(
                    f"row {index + 2} is {row.test} against {row.reference}, but this run has "
                    f"{pair.test} against {pair.reference} there"
                )
            # The name includes any option that changes the scores.
            if row.metric != printable(self.scorer.name) and not self.scorer.matches(row.metric):
                raise self._refusal(f"it was scored with {row.metric!r}, not {self.scorer.name!r}")
            yield row, pair

    def _has_changed(self, row: BatchRow, pair: Pair, now: str | None) -> bool:
        if not self.results.is_first_format:
            return row.fingerprint != now
        with suppress(OSError, ValueError):
            # A file that was moved into place keeps its mtime, but not its ctime.
            changed_ns = max(Path(name).stat().st_ctime_ns for name in pair.paths())
            return changed_ns > self.results.path.stat().st_mtime_ns
        return False

    def _probe(self, saved: dict[int, float]) -> dict[int, BatchRow]:
        """Score some rows again, since no name shows a model that was trained again."""
        with warnings.catch_warnings(action="ignore"):  # The first run gave them.
            rows = list(self.score([self.pairs[index] for index in saved]))
        moved = {
            index: row
            for (index, distance), row in zip(saved.items(), rows, strict=True)
            if row.distance is not None
            and not math.isclose(row.distance, distance, rel_tol=_RELATIVE_TOLERANCE)
        }
        for index, row in moved.items():
            change = (
                f"row {index + 2} ({row.test}) has the distance {saved[index]:.6g}, but now "
                f"scores {row.distance:.6g}"
            )
            if len(moved) == len(saved):
                raise self._refusal(f"{change}, so the metric or the audio has changed")
            self._warn(f"{change}. The new score is kept")
        return moved

    def _refusal(self, cause: str) -> ValueError:
        return ValueError(printable(f"Cannot resume {self.results.path}: {cause}. {_WHAT_TO_DO}"))

    def _warn(self, message: str) -> None:
        warnings.warn(printable(f"{self.results.path}: {message}"), stacklevel=2)
