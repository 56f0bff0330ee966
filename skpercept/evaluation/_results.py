"""The results of an evaluation, and their forms as JSON and as a report."""

import math
import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skpercept.audio import Clip
from skpercept.evaluation._bootstrap import ClipBootstrap, Correlations, Differences, Estimate
from skpercept.evaluation._metric_scores import REFIT_NAME, EvaluatedMetric
from skpercept.evaluation._statistics import (
    NoiseCeiling,
    by_condition,
    correlate,
    map_to_ratings,
    on_scale,
)
from skpercept.evaluation._text_tables import as_plain_text, describe_refit, text_tables

_JSON_VERSION = 1


@dataclass(frozen=True, eq=False)
class MetricResult:
    """The scores of one metric or tool, and their agreement with the listeners.

    Attributes
    ----------
    name : str
        The name of the metric or tool.
    basis : str
        How the scores were obtained: "untrained", "as shipped", "as fitted", "cross-validated" or
        "supplied".
    pinned_name : str or None
        The parameter set that the metric uses or was refitted from, such as "auditory-v1". It does
        not show changed settings.
    scores : ndarray of shape (n_pairs,)
        Each pair's score, in the order of the ratings. Larger is more different, and NaN means that
        another tool gave no score. Cross-validated scores are distances, scaled so that all folds
        have the same unit. That is the unit of the unfitted metric or, if there is none, the mean
        distance.
    n_pairs : int
        How many pairs count in the figures: those that have a score and are not hidden references.
    pearson, spearman, kendall : Estimate
        The correlations of the scores with the ratings.
    rmse_linear, rmse_cubic : float
        ``mapped_rmse`` of order 1 and of order 3, in the unit of ``Evaluation.target``.
    predictions : ndarray of shape (n_pairs,), or None
        For a cross-validated metric, what ``predict`` gave for each pair when it was held out, in
        the unit of ``Evaluation.target``.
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
    _name_with_settings: str | None = field(default=None, repr=False)


class Miss(NamedTuple):
    """A pair that a metric predicts badly.

    Attributes
    ----------
    pair : int
        Its position in the ratings, counted from 0.
    target : float
        Its rating, as dissimilarity.
    predicted : float
        The metric's score, mapped to the unit of ``target``.
    """

    pair: int
    target: float
    predicted: float


class SystemAgreement(NamedTuple):
    """The correlations between the systems' mean scores and their mean ratings.

    Attributes
    ----------
    n_systems : int
        How many systems have a score.
    pearson, spearman, kendall : float
        The correlations. They are NaN with fewer than three systems.
    """

    n_systems: int
    pearson: float
    spearman: float
    kendall: float


class ReportAudio(NamedTuple):
    """What a report needs to play the pairs with each metric's own alignment and level matching."""

    pairs: list[tuple[Clip, Clip]]
    metrics: list[EvaluatedMetric]
    max_delay_s: float | None


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """The result of ``evaluate``. Printing it shows its tables.

    Attributes
    ----------
    results : dict of str to MetricResult
        The result of each metric and tool, by name.
    baseline : str
        The metric that the printed tables compare the others with.
    ceiling : NoiseCeiling or None
        The agreement that a perfect metric would reach. It is None unless the ratings give
        standard deviations and numbers of listeners.
    target : ndarray of shape (n_pairs,)
        The ratings as dissimilarity. ``on_scale(target)`` converts them to the listeners' scale.
    clips : ndarray of shape (n_pairs,)
        Each pair's clip, numbered from 0.
    pairs : list of (str, str)
        The names of each pair's reference and test.
    conditions : list of str, or None
        Each pair's system.
    scale : (worst, best) or None
        The ends of the listeners' own scale.
    hidden_references : tuple of int
        The positions of the hidden references. They keep their places in the lists and arrays, so
        that those match the ratings, but they count in no figure. See ``counted_pairs``.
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
    _audio: ReportAudio | None = None
    hidden_references: tuple[int, ...] = ()
    _scores_before_refit: NDArray[np.float64] | None = None

    def __getstate__(self) -> dict[str, object]:
        """Leave out audio and models. The report of a loaded pickle reads the files by name."""
        return vars(self) | {"_audio": None}

    def counted_pairs(self, metric: str | None = None) -> NDArray[np.intp]:
        """Return the positions of the pairs that count in the figures.

        Parameters
        ----------
        metric : str, default=None
            A name in ``results``, to leave out the pairs for which it has no score.

        Returns
        -------
        positions : ndarray of int
            The positions in the ratings, counted from 0, without those of hidden references.
        """
        positions = np.delete(np.arange(len(self.target)), list(self.hidden_references))
        if metric is None:
            return positions
        return positions[~np.isnan(self._result(metric).scores[positions])]

    @property
    def n_clips(self) -> int:
        """How many clips the counted pairs belong to."""
        return len(np.unique(self.clips[self.counted_pairs()]))

    @property
    def refit_verdict(self) -> str | None:
        """One sentence on whether the refit helped, or None if there was no refit.

        It compares the refitted metric with the same metric before the refit, whatever
        ``baseline`` is, and whichever other metrics were evaluated.
        """
        if self._scores_before_refit is None:
            return None
        refit, before = self.results[REFIT_NAME], self._without_hidden(self._scores_before_refit)
        gain = self._bootstrap.differences(refit.scores, before).spearman
        return describe_refit(refit.spearman.value, gain)

    @property
    def scale_step(self) -> float:
        """The factor that converts an error in ``target``'s unit to the listeners' own scale."""
        return 1.0 if self.scale is None else abs(self.scale[1] - self.scale[0]) / 100

    def on_scale(self, dissimilarity: ArrayLike) -> NDArray[np.float64]:
        """Convert values in the unit of ``target`` to the listeners' own scale, such as MOS.

        Parameters
        ----------
        dissimilarity : array-like
            Values from 0 (the best score) to 100 (the worst).

        Returns
        -------
        scores : ndarray
            The converted values, or the same values if ``scale`` is None.
        """
        return on_scale(dissimilarity, self.scale)

    def by_system(self, metric: str) -> SystemAgreement:
        """Correlate each condition's mean score with its mean rating.

        Parameters
        ----------
        metric : str
            A name in ``results``.

        Returns
        -------
        agreement : SystemAgreement
            The correlations. Both means are taken over the pairs that the metric scored.
        """
        scores, counted = self._result(metric).scores, self.counted_pairs(metric)
        means = []
        for condition, pairs in by_condition(self.conditions or [], self.target).items():
            scored = np.intersect1d(pairs, counted)
            if condition and len(scored):
                means.append((scores[scored].mean(), self.target[scored].mean()))
        # Rounding to float32 keeps two systems tied if their means differ only by rounding error.
        mean_scores, mean_ratings = np.array(means, np.float32).reshape(-1, 2).T.astype(float)
        return SystemAgreement(len(means), *map(float, correlate(mean_scores, mean_ratings)))

    def compare(self, metric: str, baseline: str | None = None) -> Differences:
        """Compare two metrics as ``paired_comparison`` does, on the pairs that both scored.

        Parameters
        ----------
        metric : str
            A name in ``results``.
        baseline : str, default=None
            Another name in ``results``. ``None`` takes the evaluation's ``baseline``.

        Returns
        -------
        differences : Differences
            The correlations of ``metric`` minus those of ``baseline``.
        """
        other = self._result(self.baseline if baseline is None else baseline)
        return self._bootstrap.differences(
            self._without_hidden(self._result(metric).scores), other.scores
        )

    def worst_pairs(self, metric: str, *, n_pairs: int = 10) -> list[Miss]:
        """Find the pairs whose ratings a metric predicts worst, after ``map_to_ratings``.

        Parameters
        ----------
        metric : str
            A name in ``results``.
        n_pairs : int, default=10
            The largest number of pairs to return.

        Returns
        -------
        misses : list of Miss
            The pairs, with the largest error first.
        """
        scores, scored = self._result(metric).scores, self.counted_pairs(metric)
        target = self.target[scored]
        mapped = map_to_ratings(scores[scored], target)
        worst = np.argsort(-np.abs(mapped - target), kind="stable")[:n_pairs]
        return [Miss(int(scored[i]), float(target[i]), float(mapped[i])) for i in worst]

    def to_dict(self) -> dict[str, Any]:
        """Return the evaluation as plain data.

        Returns
        -------
        data : dict
            What ``skpercept evaluate --json`` prints. A figure that is undefined is None.
        """
        ceiling, scale = self.ceiling, self.scale
        return _nan_to_none(
            {
                "version": _JSON_VERSION,
                "n_pairs": len(self.counted_pairs()),
                "n_clips": self.n_clips,
                "baseline": self.baseline,
                "ceiling": ceiling._asdict() if ceiling else None,
                "metrics": [self._result_to_dict(result) for result in self.results.values()],
                "scale": {"worst": scale[0], "best": scale[1]} if scale else None,
                "ratings": self.on_scale(self.target).tolist(),
                "ceiling_rmse_on_scale": ceiling.rmse * self.scale_step if ceiling else None,
                "hidden_references": list(self.hidden_references),
                "refit_verdict": self.refit_verdict,
            }
        )

    def write_report(
        self, path: str | os.PathLike[str], *, title: str = "Evaluation", audio: bool = True
    ) -> None:
        """Write the tables and plots as one self-contained HTML page.

        This needs the ``plot`` extra.

        Parameters
        ----------
        path : path
            The file to write.
        title : str, default="Evaluation"
            The heading of the page.
        audio : bool, default=True
            Include players for excerpts of the worst-predicted pairs.
        """
        from skpercept._reports import write_evaluation

        report_audio = self._audio
        # After unpickling there are only the pairs' names, which can be played if they are files.
        if report_audio is None and any(Path(test).is_file() for _, test in self.pairs):
            report_audio = ReportAudio([*self.pairs], metrics=[], max_delay_s=None)
        shown = self._in_display_order()
        write_evaluation(
            path, shown, text_tables(shown), report_audio if audio else None, title=title
        )

    def __repr__(self) -> str:
        return as_plain_text(self._in_display_order())

    def _in_display_order(self) -> "Evaluation":
        """Return a copy with any refit first, and then with the untrained baselines last.

        ``results`` and the JSON keep the order of the arguments, on which programs may rely.
        """
        if REFIT_NAME not in self.results:
            return self
        in_order = sorted(
            self.results.values(),
            key=lambda result: (result.name != REFIT_NAME, result.basis == "untrained"),
        )
        return replace(self, results={result.name: result for result in in_order})

    def _result(self, name: str) -> MetricResult:
        if name not in self.results:
            raise ValueError(f"{name!r} was not evaluated. Choose from {list(self.results)}.")
        return self.results[name]

    def _without_hidden(self, scores: NDArray[np.float64]) -> NDArray[np.float64]:
        """Give the hidden references a score of NaN, which the bootstrap leaves out."""
        scores = scores.copy()
        scores[list(self.hidden_references)] = np.nan
        return scores

    def _result_to_dict(self, result: MetricResult) -> dict[str, object]:
        fields: dict[str, object] = {
            "metric": result.name,
            "basis": result.basis,
            "pinned_name": result.pinned_name,
            "n_pairs": result.n_pairs,
        }
        for name in Correlations._fields:
            estimate = getattr(result, name)
            fields[name] = estimate.value
            fields[f"{name}_interval"] = [estimate.low, estimate.high]
        minus_baseline = None
        if result.name != self.baseline:
            differences = self.compare(result.name)._asdict()
            minus_baseline = {name: each._asdict() for name, each in differences.items()}
        return fields | {
            "rmse_linear": result.rmse_linear,
            "rmse_cubic": result.rmse_cubic,
            "minus_baseline": minus_baseline,
            "scores": result.scores.tolist(),
            "predictions": None if result.predictions is None else result.predictions.tolist(),
            "rmse_linear_on_scale": result.rmse_linear * self.scale_step,
            "rmse_cubic_on_scale": result.rmse_cubic * self.scale_step,
            "by_system": self.by_system(result.name)._asdict() if self.conditions else None,
        }


def _nan_to_none(value: Any) -> Any:
    """Replace each NaN in nested dicts and lists by None, because JSON has no NaN."""
    if isinstance(value, dict):
        return {key: _nan_to_none(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_nan_to_none(item) for item in value]
    return None if isinstance(value, float) and math.isnan(value) else value
