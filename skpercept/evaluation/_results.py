"""What an evaluation found."""

import math
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skpercept.audio import Clip
from skpercept.evaluation._agreement import by_condition, correlate, map_to_ratings, on_scale
from skpercept.evaluation._bootstrap import (
    ClipBootstrap,
    Correlations,
    Differences,
    Estimate,
)
from skpercept.evaluation._candidates import Candidate
from skpercept.evaluation._errors import NoiseCeiling
from skpercept.evaluation._summary import as_plain_text, tables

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
        Larger is more different; NaN where another tool gave no score. Cross-validated scores are
        distances, with every fold's in one unit: the shipped metric's, or else a mean of 1.
    n_pairs : int
        How many pairs have a score.
    pearson, spearman, kendall : Estimate
    rmse_linear, rmse_cubic : float
        ``mapped_rmse`` of order 1 and 3, in ``target``'s unit.
    predictions : ndarray of shape (n_pairs,), or None
        For a cross-validated row, what each fold's ``predict`` gave, in ``target``'s unit.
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
    predictions: NDArray[np.float64] | None = field(default=None, repr=False)


class Miss(NamedTuple):
    """A pair that a metric predicts badly.

    Attributes
    ----------
    pair : int
        Its index in the evaluation's ``pairs``, ``target`` and scores. Its position in the ratings
        that were given is ``evaluation.positions[pair]``.
    target : float
        Its rating, as dissimilarity.
    predicted : float
        The metric's score, mapped to the unit of ``target``.
    """

    pair: int
    target: float
    predicted: float


class SystemAgreement(NamedTuple):
    """The correlations between systems' mean scores and mean ratings; NaN under three systems."""

    n_systems: int
    pearson: float
    spearman: float
    kendall: float


class Audio(NamedTuple):
    """What a report needs to play the pairs as each metric heard them."""

    pairs: list[tuple[Clip, Clip]]
    candidates: list[Candidate]
    max_delay_s: float | None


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
        The ratings as dissimilarity. ``on_scale(target)`` gives them as the listeners did.
    clips : ndarray of shape (n_pairs,)
        Each pair's clip, numbered from 0.
    pairs : list of (str, str)
        The names of each reference and test.
    conditions : list of str, or None
        Each pair's system.
    scale : (worst, best) or None
        The listeners' own scale.
    hidden_references : tuple of int
        The positions, in the ratings that were given, of the hidden references that were left out.
        No other attribute counts them. ``positions`` gives the positions of the other pairs.
    """

    results: dict[str, MetricResult]
    baseline: str
    ceiling: NoiseCeiling | None
    target: NDArray[np.float64]
    clips: NDArray[np.intp]
    pairs: list[tuple[str, str]]
    conditions: list[str] | None
    _bootstrap: ClipBootstrap
    scale: tuple[float, float] | None = None
    _audio: Audio | None = None
    hidden_references: tuple[int, ...] = ()

    def __getstate__(self) -> dict[str, object]:
        """A pickle holds no audio and no models, so its report plays only the files it names."""
        return vars(self) | {"_audio": None}

    @property
    def positions(self) -> NDArray[np.intp]:
        """The position of each evaluated pair in the ratings that were given, counted from 0."""
        n_given = len(self.target) + len(self.hidden_references)
        return np.delete(np.arange(n_given), list(self.hidden_references))

    @property
    def n_clips(self) -> int:
        """How many clips the pairs belong to."""
        return len(np.unique(self.clips))

    @property
    def scale_step(self) -> float:
        """One point of ``target``, and so of an RMSE, in points of the listeners' own scale."""
        return 1.0 if self.scale is None else abs(self.scale[1] - self.scale[0]) / 100

    def on_scale(self, dissimilarity: ArrayLike) -> NDArray[np.float64]:
        """Values in ``target``'s unit as scores on the listeners' own scale, such as MOS."""
        return on_scale(dissimilarity, self.scale)

    def by_system(self, metric: str) -> SystemAgreement:
        """A row's agreement over each condition's mean, taken over the pairs that it scored."""
        scores = self._row(metric).scores
        systems = by_condition(self.conditions or [], self.target)
        scored = (pairs[~np.isnan(scores[pairs])] for name, pairs in systems.items() if name)
        means = [
            (scores[pairs].mean(), self.target[pairs].mean()) for pairs in scored if len(pairs)
        ]
        # Rounding must not break a tie between systems.
        found = correlate(*np.array(means, np.float32).reshape(-1, 2).T.astype(float))
        return SystemAgreement(len(means), *map(float, found))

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
                "scale": self.scale and {"worst": self.scale[0], "best": self.scale[1]},
                "ratings": self.on_scale(self.target).tolist(),
                "ceiling_rmse_on_scale": self.ceiling and self.ceiling.rmse * self.scale_step,
                "positions": self.positions.tolist(),
                "hidden_references": list(self.hidden_references),
            }
        )

    def write_report(
        self, path: str | os.PathLike[str], *, title: str = "Evaluation", audio: bool = True
    ) -> None:
        """Write one self-contained HTML page. This needs the ``plot`` extra.

        With ``audio``, it holds excerpts of the worst-predicted pairs.
        """
        from skpercept._reports import write_evaluation

        are_files = any(Path(test).is_file() for _, test in self.pairs)
        heard = self._audio or Audio([*self.pairs] if are_files else [], [], None)
        write_evaluation(path, self, tables(self), heard if audio else None, title=title)

    def __repr__(self) -> str:
        return as_plain_text(self)

    def _row(self, name: str) -> MetricResult:
        if name not in self.results:
            raise ValueError(f"{name!r} was not evaluated; the rows are {list(self.results)}.")
        return self.results[name]

    def _describe(self, result: MetricResult) -> dict[str, object]:
        row: dict[str, object] = {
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
            "predictions": None if result.predictions is None else result.predictions.tolist(),
            "rmse_linear_on_scale": result.rmse_linear * self.scale_step,
            "rmse_cubic_on_scale": result.rmse_cubic * self.scale_step,
            "by_system": self.conditions and self.by_system(result.name)._asdict(),
        }


def _without_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and math.isnan(value) else value
