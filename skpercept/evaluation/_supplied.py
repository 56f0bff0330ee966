"""Scores that other tools gave: from the ratings' own columns, from tables, or as arrays."""

import os
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skpercept._utils import first_few
from skpercept.audio import is_path
from skpercept.datasets import NO_VALUE, _cells, _headers
from skpercept.evaluation._checks import MIN_PAIRS, check_scores
from skpercept.evaluation._rated_pairs import RatedPairs
from skpercept.evaluation._score_tables import read_score_table

Source = Mapping[str, ArrayLike] | str | os.PathLike[str]
Scores = dict[str, NDArray[np.float64]]

# The keys of the numbers in a batch's results that say nothing of quality.
_NOT_SCORES = ("delayms", "leveldb", "fingerprint")


def gather_scores(
    rated: RatedPairs,
    sources: Source | Sequence[Source] | None,
    *,
    columns: Collection[str] | bool,
    higher_is_better: Collection[str],
    taken: Collection[str],
    encoding: str | None,
) -> Scores:
    """Every tool's scores, larger being more different, under names that are not ``taken``."""
    tests = [test for _, test in rated.names]
    own = _from_columns(rated, columns, tests)
    found = [("the ratings", own), *_from_sources(sources, rated, encoding)]
    _check_named(higher_is_better, [name for _, tools in found for name in tools], "scores")
    gathered: Scores = {}
    for origin, tools in found:
        for name, scores in tools.items():
            _check_coverage(name, scores, rated.target, tests)
            label = f"{name} ({origin})" if name in taken or name in gathered else name
            if label in gathered:
                raise ValueError(f"The scores {name!r} from {origin} were given more than once.")
            gathered[label] = -scores if name in higher_is_better else scores
    return gathered


def _from_sources(
    sources: Source | Sequence[Source] | None, rated: RatedPairs, encoding: str | None
) -> Iterator[tuple[str, Scores]]:
    if sources is None:
        return
    many = isinstance(sources, Iterable) and not is_path(sources) and not hasattr(sources, "items")
    for source in cast(Iterable[Source], sources if many else [sources]):
        if hasattr(source, "items"):
            checked = {
                str(name): check_scores(
                    values,
                    len(rated.is_hidden),
                    name=f"The scores {name!r}",
                    allow_missing=True,
                    ignored=rated.is_hidden,
                )[rated.positions]
                for name, values in source.items()
            }
            yield "supplied", checked
        elif not is_path(source):
            raise ValueError("scores must be a dict of name to scores, a table's path, or a list.")
        elif not all(is_path(clip) for pair in rated.given_pairs or [[None]] for clip in pair):
            raise ValueError(f"{source!s} is matched by file, but the rated pairs are not files.")
        else:
            path = Path(os.fsdecode(source))
            paths = cast(list[tuple[str, str]], rated.given_pairs)
            tools = read_score_table(path, paths, rated.is_hidden, encoding)
            yield path.name, {name: scores[rated.positions] for name, scores in tools.items()}


def _from_columns(rated: RatedPairs, columns: Collection[str] | bool, tests: list[str]) -> Scores:
    """Columns that were asked for must be scores; of the rest, those that look like scores."""
    extra = rated.given_columns
    asked = not isinstance(columns, bool)
    names = (list(extra) if columns else []) if isinstance(columns, bool) else columns
    _check_named(names, list(extra), "extra column in the ratings")
    if not asked and _headers.batch_columns(list(extra)):
        names = [name for name in names if _headers.key(name) not in _NOT_SCORES]
    tools = {}
    for name in names:
        cells = list(extra[name])
        if len(cells) != len(rated.is_hidden):
            raise ValueError(
                f"The column {name!r} has {len(cells)} cells, but {len(rated.is_hidden)} pairs "
                "are rated."
            )
        texts = [str(cells[position]) for position in rated.positions]
        scores = np.array([_cells.to_number(text) for text in texts], dtype=np.float64)
        missing = np.isnan(scores)
        wrong = [i for i in np.flatnonzero(missing) if _headers.key(texts[i]) not in NO_VALUE]
        if wrong:
            cause = f"it has {texts[wrong[0]][:40]!r} for {tests[wrong[0]]}, which is not a number"
        elif len(np.unique(scores[~missing])) < 2 or np.sum(~missing) < MIN_PAIRS:
            cause = "it is constant or nearly empty"
        else:
            tools[name] = scores
            continue
        if asked:
            raise ValueError(f"The column {name!r} cannot be evaluated: {cause}.")
        if not missing.all():  # A column with no number at all is a label, and nobody's scores.
            warnings.warn(f"The column {name!r} is not evaluated: {cause}.", stacklevel=4)
    return tools


def _check_named(names: Collection[str], known: list[str], kind: str) -> None:
    for name in names:
        if name not in known:
            choices = f"choose from {', '.join(map(repr, known))}" if known else "there are none"
            raise ValueError(f"No {kind} named {name!r}; {choices}.")


def _check_coverage(name: str, scores: NDArray, target: NDArray, tests: list[str]) -> None:
    missing = np.isnan(scores)
    ratings = target[~missing]
    if len(ratings) < MIN_PAIRS or np.ptp(ratings) == 0:
        raise ValueError(
            f"{name!r} has scores for {len(ratings)} of {len(target)} pairs; a correlation "
            f"needs {MIN_PAIRS}, not all rated the same."
        )
    if missing.any():
        warnings.warn(
            f"{name!r} is judged on {len(ratings)} of {len(target)} pairs. It has no score for "
            f"{first_few([tests[pair] for pair in np.flatnonzero(missing)], 3)}.",
            stacklevel=4,
        )
