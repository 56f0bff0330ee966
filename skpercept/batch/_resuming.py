"""Checking that the saved rows of a results file belong to the run that resumes it."""

import math
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from skpercept._utils import first_few, printable
from skpercept.batch._pairs import UNREADABLE, FilePair, fingerprint_of
from skpercept.batch._results import ResultsFile
from skpercept.comparison import UNKNOWN_KIND, PairResult, Scorer

# A distance counts as unchanged within this fraction of itself. Another processor or decoder
# changes it by up to about a tenth of that.
_RELATIVE_TOLERANCE = 1e-3


@dataclass
class Resumption:
    """Brings the saved rows up to date, or refuses them if another batch wrote them.

    Attributes
    ----------
    file : ResultsFile
    pairs : sequence of FilePair
        All the pairs of this run. Each saved row must be for one of them, in any order.
    scorer : Scorer
    score : callable
        Yields the results of some pairs.
    required_columns : collection of str
        A saved score that has no value in one of these columns is scored again.
    lost_tests : list of str
        After ``update_file``, the tests whose saved score was kept although a file is gone.
    """

    file: ResultsFile
    pairs: Sequence[FilePair]
    scorer: Scorer
    score: Callable[[Sequence[FilePair]], Iterable[PairResult]]
    required_columns: Collection[str]
    lost_tests: list[str] = field(default_factory=list)
    # The results of this run, by position. Unlike saved rows, they have their findings' messages.
    _new_results: dict[int, PairResult] = field(default_factory=dict)

    def update_file(self, advance: Callable[[], None]) -> None:
        """Load the file, score its outdated rows and the gaps between its rows, and save it.

        The file then has a row for each of the first pairs. ``advance`` is called for each row
        once it is up to date.
        """
        self.file.load(self.pairs)
        outdated, gaps = self._find_outdated(advance), set(self.file.gaps())
        positions = sorted([*outdated, *gaps])
        try:
            results = self.score([self.pairs[position] for position in positions])
            for position, result in zip(positions, results, strict=True):
                if position in gaps:
                    self.file.insert(position, result)
                else:
                    self.file.update(position, result)
                self._new_results[position] = result
                advance()
        finally:
            # After Ctrl-C, the new scores are kept. The next run finds the remaining outdated
            # rows and gaps again.
            self.file.save()

    def saved_results(self) -> Iterator[PairResult]:
        """Yield all saved results, with the names exactly as this run has them."""
        for position, saved in self.file.loaded_results():
            pair, result = self.pairs[position], self._new_results.pop(position, saved)
            tests = {printable(test): test for test in pair.possible_tests()}
            yield replace(result, reference=pair.reference, test=tests[printable(result.test)])

    def _find_outdated(self, advance: Callable[[], None]) -> list[int]:
        """Return the positions of the rows to score again. Refuse the rows of another batch."""
        outdated: list[int] = []
        changed_tests, has_inexact_names = [], False
        # One changed file changes all pairs of its mixture, so a mixture counts only once.
        changed_pairs_or_mixtures: set[object] = set()
        first_unchanged = last_unchanged = None  # Each is a position and a distance.
        for position, saved in self._results_of_this_metric():
            fingerprint = fingerprint_of(self.pairs[position])
            has_score = saved.distance is not None
            if has_score and fingerprint is not None and UNREADABLE in fingerprint:
                self.lost_tests.append(saved.test)
                advance()
            elif saved.fingerprint != fingerprint:
                outdated.append(position)
                if has_score:
                    changed_tests.append(saved.test)
                    # Without a saved checksum, the file may only have been copied.
                    if saved.fingerprint is not None:
                        changed_pairs_or_mixtures.add(self.pairs[position].mixture or position)
            else:
                if saved.distance:  # A distance of 0 is the same for every metric.
                    last_unchanged = position, saved.distance
                    first_unchanged = first_unchanged or last_unchanged
                if saved.metric != printable(self.scorer.name):
                    has_inexact_names = True
                    outdated.append(position)
                elif has_score and self._lacks_a_required_column(saved):
                    outdated.append(position)
                else:
                    advance()

        if first_unchanged and last_unchanged:
            self._spot_check(dict([first_unchanged, last_unchanged]))
        elif len(changed_pairs_or_mixtures) > 1 and not self.lost_tests:
            # No unchanged score is left to show that this is the same batch.
            raise self.file.refusal(
                f"the files of {first_few(changed_tests)} are not those that were scored, so the "
                "metric or the audio has changed"
            )
        if has_inexact_names:
            self._warn(
                "scoring the saved pairs again, because the name of their metric does not show "
                "whether its parameters were changed"
            )
        if changed_tests:
            self._warn(f"scoring again, because a file has changed: {first_few(changed_tests)}")
        if self.lost_tests:
            listed = first_few(self.lost_tests)
            self._warn(f"keeping the saved scores of pairs that have lost a file: {listed}")
        return outdated

    def _lacks_a_required_column(self, saved: PairResult) -> bool:
        if "findings" in self.required_columns and UNKNOWN_KIND in saved.finding_kinds:
            return True
        return any(getattr(saved, name) is None for name in self.required_columns)

    def _results_of_this_metric(self) -> Iterator[tuple[int, PairResult]]:
        """Yield each saved position and result, after checking that it has this run's metric.

        A result keeps its old name only if that name could belong to other parameters too.
        """
        metric = printable(self.scorer.name)
        accepted_names = {metric}
        for position, saved in self.file.loaded_results():
            if saved.metric in accepted_names or self.scorer.matches(saved.metric):
                accepted_names.add(saved.metric)
                if saved.metric != metric:
                    # An earlier release had another name for this metric, or the model file has
                    # moved. A baseline must have one name in all its rows.
                    saved = replace(saved, metric=metric)
                    self.file.update(position, saved)
            elif not self._may_hide_changes(saved):
                raise self.file.refusal(f"it was scored with {saved.metric!r}, not {metric!r}")
            yield position, saved

    def _may_hide_changes(self, saved: PairResult) -> bool:
        """Whether an earlier release may have left this run's changes out of the row's name.

        ``_spot_check`` cannot confirm that, because a parameter such as ``align`` changes the
        scores of only some pairs. So such a row must be scored again.
        """
        # A row with an error does not show which release wrote it.
        may_be_old = UNKNOWN_KIND in saved.finding_kinds or saved.distance is None
        return may_be_old and saved.metric == self.scorer.name_without_changes

    def _spot_check(self, saved_distances: dict[int, float]) -> None:
        """Score a few unchanged pairs again, and refuse the file if they all score differently.

        The names that earlier releases recorded do not show that a model was trained again.
        """
        results = list(self.score([self.pairs[position] for position in saved_distances]))
        changes = []
        for (position, saved_distance), result in zip(
            saved_distances.items(), results, strict=True
        ):
            if result.distance is None:
                continue
            if not math.isclose(result.distance, saved_distance, rel_tol=_RELATIVE_TOLERANCE):
                self.file.update(position, result)
                changes.append(
                    f"{result.test} has the saved distance {saved_distance:.6g}, but now scores "
                    f"{result.distance:.6g}"
                )
        if len(changes) == len(saved_distances):
            raise self.file.refusal(f"{changes[0]}, so the metric or the audio has changed")
        for change in changes:
            self._warn(f"{change}. The new score is kept.")

    def _warn(self, message: str) -> None:
        warnings.warn(printable(f"{self.file.path}: {message}"), stacklevel=2)
