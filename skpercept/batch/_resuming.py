"""Making sure that saved rows belong to the run that is about to add to them."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence

from skpercept._text import printable
from skpercept.batch._results import ResultsFile
from skpercept.batch._rows import BatchRow, Outcome, Pair

# Wide enough for another processor's rounding of float32.
_RELATIVE_TOLERANCE = 1e-4
_WHAT_TO_DO = "Repeat the first run's arguments, or write to another file"


def checked_rows(
    results: ResultsFile,
    pairs: Sequence[Pair],
    metric: str,
    score: Callable[[Sequence[Pair]], Iterable[Outcome]],
) -> Iterator[BatchRow]:
    """The saved rows, if they are the start of what this run would write."""
    refusal = f"Cannot resume {results.path}"
    first = last = None
    for index, row in enumerate(results.saved_rows()):
        if index == len(pairs):
            raise ValueError(f"{refusal}: it has more rows than there are pairs. {_WHAT_TO_DO}")
        pair = pairs[index]
        if (row.reference, row.test) != (printable(pair.reference), printable(pair.test)):
            raise ValueError(
                f"{refusal}: row {index + 2} is {row.test} against {row.reference}, but this run "
                f"has {pair.test} against {pair.reference} there. {_WHAT_TO_DO}"
            )
        # The name includes any option that changes the scores.
        if row.metric != printable(metric):
            raise ValueError(
                f"{refusal}: it was scored with {row.metric!r}, not {metric!r}. {_WHAT_TO_DO}"
            )
        if row.distance:  # Every metric agrees on a distance of 0.
            last = (index, row.distance)
            first = first or last
        yield row._replace(reference=pair.reference, test=pair.test)
    if first and last:
        _score_again(dict([first, last]), pairs, score, results)


def _score_again(
    saved: dict[int, float],
    pairs: Sequence[Pair],
    score: Callable[[Sequence[Pair]], Iterable[Outcome]],
    results: ResultsFile,
) -> None:
    """Names cannot show a model that was trained again, or other audio under the same names."""
    outcomes = score([pairs[index] for index in saved])
    changes = [
        f"row {index + 2} ({row.test}) has the distance {distance:.6g}, but now scores "
        f"{row.distance:.6g}"
        for (index, distance), (row, _) in zip(saved.items(), outcomes, strict=True)
        if row.distance is not None
        and not math.isclose(row.distance, distance, rel_tol=_RELATIVE_TOLERANCE)
    ]
    if len(changes) == len(saved):
        raise ValueError(
            f"Cannot resume {results.path}: {changes[0]}, so the metric or the audio has changed. "
            f"{_WHAT_TO_DO}"
        )
    for change in changes:
        warnings.warn(f"{results.path}: {change}. The saved row is kept", stacklevel=2)
