"""What an evaluation found."""

import math
import os
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skpercept._statistics.agreement import map_to_ratings
from skpercept.evaluation._bootstrap import (
    ClipBootstrap,
    Correlations,
    Differences,
    Estimate,
)
from skpercept.evaluation._errors import NoiseCeiling, mapped_rmse

_JSON_VERSION = 1


@dataclass(frozen=True, eq=False)
class MetricResult:
    """One row of the table.

    Attributes
    ----------
    name : str
    basis : str
        How the scores came about: "untrained", "as shipped", "as fitted", "cross-validated" or
        "supplied".
    pinned_name : str or None
        The shipped parameter set that the row uses or was refitted from, such as "auditory-v1".
    scores : ndarray of shape (n_pairs,)
        Larger is more different; NaN where another tool gave no score.
    n_pairs : int
        How many pairs have a score.
    pearson, spearman, kendall : Estimate
    rmse_linear, rmse_cubic : float
        ``mapped_rmse`` of order 1 and 3, in the ratings' unit.
    """

    name: str
    basis: str
    pinned_name: str | None
    scores: NDArray[np.float64] = field(repr=False)
    n_pairs: int
    pearson: Estimate
    spearman: Estimate
    kendall: Estimate
    rmse_linear: float
    rmse_cubic: float


class Miss(NamedTuple):
    """A pair's place in the ratings, its rating, and the metric's score on the same scale."""

    pair: int
    target: float
    predicted: float


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """The result of ``evaluate``. ``print`` shows its tables.

    Attributes
    ----------
    results : dict of str to MetricResult
    baseline : str
        The metric that the printed tables compare the others with.
    ceiling : NoiseCeiling or None
        None where the ratings give no spread and listener count.
    target : ndarray of shape (n_pairs,)
    clips : ndarray of shape (n_pairs,)
        Each pair's clip, numbered from 0.
    pairs : list of (str, str)
        The names of each reference and test.
    conditions : list of str, or None
    """

    results: dict[str, MetricResult]
    baseline: str
    ceiling: NoiseCeiling | None
    target: NDArray[np.float64]
    clips: NDArray[np.intp]
    pairs: list[tuple[str, str]]
    conditions: list[str] | None
    _bootstrap: ClipBootstrap

    @property
    def n_clips(self) -> int:
        """How many clips the pairs belong to."""
        return len(np.unique(self.clips))

    def compare(self, metric: str, baseline: str | None = None) -> Differences:
        """``paired_comparison`` of two rows, on the pairs that both scored."""
        other = self._row(self.baseline if baseline is None else baseline)
        return self._bootstrap.differences(self._row(metric).scores, other.scores)

    def worst_pairs(self, metric: str, *, n_pairs: int = 10) -> list[Miss]:
        """The pairs whose ratings lie furthest from the metric's monotone cubic, worst first."""
        scores = self._row(metric).scores
        scored = np.flatnonzero(~np.isnan(scores))
        target = self.target[scored]
        mapped = map_to_ratings(scores[scored], target)
        worst = np.argsort(-np.abs(mapped - target), kind="stable")[:n_pairs]
        return [Miss(int(scored[i]), float(target[i]), float(mapped[i])) for i in worst]

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON, with None for whatever is undefined."""
        return _without_nan(
            {
                "version": _JSON_VERSION,
                "n_pairs": len(self.target),
                "n_clips": self.n_clips,
                "baseline": self.baseline,
                "ceiling": None if self.ceiling is None else self.ceiling._asdict(),
                "metrics": [self._describe(result) for result in self.results.values()],
            }
        )

    def write_report(self, path: str | os.PathLike[str], *, title: str = "Evaluation") -> None:
        """Write one self-contained HTML page. This needs the ``plot`` extra."""
        from skpercept._reports.evaluation import write_evaluation
        from skpercept.evaluation._summary import tables

        write_evaluation(path, self, tables(self), title=title)

    def __repr__(self) -> str:
        from skpercept.evaluation._summary import as_plain_text

        return as_plain_text(self)

    def _row(self, name: str) -> MetricResult:
        if name not in self.results:
            raise ValueError(f"{name!r} was not evaluated; the rows are {list(self.results)}.")
        return self.results[name]

    def _describe(self, result: MetricResult) -> dict[str, Any]:
        row: dict[str, Any] = {
            "metric": result.name,
            "basis": result.basis,
            "pinned_name": result.pinned_name,
            "n_pairs": result.n_pairs,
        }
        for name in Correlations._fields:
            row[name], *row[f"{name}_interval"] = getattr(result, name)
        gains = None if result.name == self.baseline else self.compare(result.name)._asdict()
        return row | {
            "rmse_linear": result.rmse_linear,
            "rmse_cubic": result.rmse_cubic,
            "minus_baseline": gains and {name: gain._asdict() for name, gain in gains.items()},
            "scores": result.scores.tolist(),
        }


def judge(
    name: str,
    basis: str,
    pinned_name: str | None,
    scores: NDArray[np.float64],
    target: NDArray[np.float64],
    bootstrap: ClipBootstrap,
) -> MetricResult:
    """Work out one row."""
    scored = ~np.isnan(scores)
    linear, cubic = (mapped_rmse(scores[scored], target[scored], order=order) for order in (1, 3))
    pearson, spearman, kendall = bootstrap.correlations(scores)
    return MetricResult(
        name,
        basis,
        pinned_name,
        scores,
        int(scored.sum()),
        pearson,
        spearman,
        kendall,
        linear,
        cubic,
    )


def _without_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and math.isnan(value) else value
