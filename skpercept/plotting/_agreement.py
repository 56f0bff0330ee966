"""Listeners' ratings, and a metric's agreement with them."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Self

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator

from skpercept.evaluation import (
    by_condition,
    check_conditions,
    check_scale,
    check_scores,
    check_target,
    correlate,
    map_to_ratings,
    on_scale,
)
from skpercept.plotting import _style
from skpercept.plotting._style import AxesLike

_MAX_KEYED_CONDITIONS = 12
_MAX_ROWS = 40


class RatingsDisplay:
    """The listeners' mean and standard deviation in each condition (Supplemental Figure 3).

    Parameters
    ----------
    target : array-like of shape (n_pairs,)
        Rated dissimilarity.
    conditions : array-like of shape (n_pairs,)
        Each pair's codec, bitrate or system. They are drawn from best to worst; of more than
        40, an even selection.
    scale : (worst, best), default=None
        The ``scale`` of ``load_ratings``, to draw the ratings as the listeners gave them.

    Attributes
    ----------
    figure_ : Figure
    ax_ : Axes

    Examples
    --------
    >>> display = RatingsDisplay.from_ratings([50, 60, 5, 15], ["16k", "16k", "40k", "40k"])
    >>> [label.get_text() for label in display.ax_.get_yticklabels()]
    ['40k', '16k']
    """

    def __init__(
        self,
        target: ArrayLike,
        conditions: Iterable[Hashable],
        *,
        scale: Sequence[float] | None = None,
    ) -> None:
        self.target = check_target(target)
        self.conditions = check_conditions(conditions, len(self.target))
        self.scale = check_scale(scale)

    @classmethod
    def from_ratings(
        cls,
        target: ArrayLike,
        conditions: Iterable[Hashable],
        *,
        scale: Sequence[float] | None = None,
        ax: Axes | None = None,
    ) -> Self:
        """Draw the ``target`` and ``conditions`` of ``load_ratings``."""
        return cls(target, conditions, scale=scale).plot(ax=ax)

    def plot(self, *, ax: Axes | None = None) -> Self:
        """Draw on ``ax``, or on a new figure."""
        members = by_condition(self.conditions, self.target)
        self.figure_, (self.ax_,) = _style.panels(ax, 1, 1, size_in=(6, height_in(len(members))))
        _draw_error_bars(self.ax_, members, {"Listeners": self.target}, self.scale)
        return self


class AgreementDisplay:
    """Predicted against subjective dissimilarity, and both by condition (Supplemental Figure 4).

    Parameters
    ----------
    target, scores : array-like of shape (n_pairs,)
        The ratings and the metric's output. Larger is more different in both.
    conditions : array-like of shape (n_pairs,), default=None
        Adds the second panel, where the scores pass through ``evaluation.map_to_ratings`` so
        that they share the ratings' axis.
    name : str, default="Metric"
    scale : (worst, best), default=None
        The ``scale`` of ``load_ratings``, to draw the ratings as the listeners gave them.

    Attributes
    ----------
    figure_ : Figure
    axes_ : list of Axes
        The scatter plot and, with ``conditions``, the error bars.

    Examples
    --------
    >>> display = AgreementDisplay.from_predictions([10, 20, 50, 70], [0.1, 0.3, 0.4, 0.9])
    >>> len(display.axes_)
    1
    """

    def __init__(
        self,
        target: ArrayLike,
        scores: ArrayLike,
        *,
        conditions: Iterable[Hashable] | None = None,
        name: str = "Metric",
        scale: Sequence[float] | None = None,
    ) -> None:
        self.target = check_target(target)
        n_pairs = len(self.target)
        self.scores = check_scores(scores, n_pairs)
        self.conditions = None if conditions is None else check_conditions(conditions, n_pairs)
        self.name = name
        self.scale = check_scale(scale)

    @classmethod
    def from_predictions(
        cls,
        target: ArrayLike,
        scores: ArrayLike,
        *,
        conditions: Iterable[Hashable] | None = None,
        name: str = "Metric",
        scale: Sequence[float] | None = None,
        ax: AxesLike = None,
    ) -> Self:
        """Draw scores that you have, such as those of ``cross_val_predict``."""
        return cls(target, scores, conditions=conditions, name=name, scale=scale).plot(ax=ax)

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        X: Iterable[object],
        y: ArrayLike,
        *,
        conditions: Iterable[Hashable] | None = None,
        name: str = "Metric",
        scale: Sequence[float] | None = None,
        ax: AxesLike = None,
    ) -> Self:
        """Draw ``estimator.predict(X)`` against ``y``; use pairs that it was not fitted on."""
        scores = estimator.predict(X)
        return cls(y, scores, conditions=conditions, name=name, scale=scale).plot(ax=ax)

    def plot(self, *, ax: AxesLike = None) -> Self:
        """Draw on ``ax``, or on a new figure."""
        members = {} if self.conditions is None else by_condition(self.conditions, self.target)
        size_in = (11, height_in(len(members))) if members else (5.5, height_in(0))
        self.figure_, self.axes_ = _style.panels(ax, 1, 2 if members else 1, size_in=size_in)
        mapped = map_to_ratings(self.scores, self.target)
        self._draw_scatter(self.axes_[0], members, mapped)
        if members:
            series = {"Listeners": self.target, "Metric, mapped": mapped}
            _draw_error_bars(self.axes_[1], members, series, self.scale)
        return self

    def _draw_scatter(self, ax: Axes, members: dict[str, NDArray], mapped: NDArray) -> None:
        keyed = 0 < len(members) <= _MAX_KEYED_CONDITIONS
        many = len(self.target) > 500
        handles = [
            ax.scatter(
                self.scores[pairs],
                on_scale(self.target[pairs], self.scale),
                s=8 if many else 24,
                color=_style.COLOURS[number % len(_style.COLOURS)],
                marker=_style.MARKERS[number % len(_style.MARKERS)],
                alpha=0.5 if many else 0.8,
                linewidths=0,
                rasterized=many,
            )
            for number, pairs in enumerate(members.values() if keyed else [np.arange(len(mapped))])
        ]
        fit = _smooth(self.scores, on_scale(mapped, self.scale))
        (curve,) = ax.plot(*fit, color=_style.GREY, linestyle="--")
        ax.legend(
            [*(handles if keyed else []), curve],
            [*(_style.literal(name, max_length=18) for name in members if keyed), "Monotone cubic"],
            fontsize="small",
            frameon=False,
            loc="upper left" if keyed else "best",
            bbox_to_anchor=(1, 1) if keyed else None,
        )
        r, rho, tau = correlate(self.scores, self.target)
        ax.set_title(
            f"{_style.literal(self.name)}\n$r$ = {r:.2f}, $\\rho$ = {rho:.2f}, $\\tau$ = {tau:.2f}",
            fontsize="medium",
        )
        ax.set(xlabel="Metric's score (larger is more different)", ylabel=_rating_label(self.scale))
        ax.locator_params(axis="x", nbins=6)


def height_in(n_conditions: int) -> float:
    """A figure height that leaves each condition's label room."""
    return max(4.2, 1.2 + 0.22 * min(n_conditions, _MAX_ROWS))


def _smooth(scores: NDArray, mapped: NDArray) -> tuple[NDArray, NDArray]:
    """The cubic between the scores too, where they are enough to determine it."""
    distinct, first = np.unique(scores, return_index=True)
    if len(distinct) > 3:
        cubic, (_, rank, *_) = np.polynomial.Polynomial.fit(distinct, mapped[first], 3, full=True)
        if rank == 4:
            return cubic.linspace()
    return distinct, mapped[first]


def _rating_label(scale: tuple[float, float] | None) -> str:
    if scale is None:
        return "Subjective dissimilarity (rating points)"
    return "Rating ({:g} is worst, {:g} is best)".format(*scale)


def _draw_error_bars(
    ax: Axes,
    members: dict[str, NDArray],
    series: dict[str, NDArray],
    scale: tuple[float, float] | None,
) -> None:
    names = list(members)
    title = "Mean ± standard deviation"
    if len(names) > _MAX_ROWS:
        title += f", {_MAX_ROWS} of {len(names)} conditions"
        names = [names[row] for row in np.linspace(0, len(names) - 1, _MAX_ROWS).astype(int)]
    rows = np.arange(len(names))
    for number, (label, values) in enumerate(series.items()):
        samples = [on_scale(values[members[name]], scale) for name in names]
        ax.errorbar(
            [sample.mean() for sample in samples],
            rows + 0.25 * (number - (len(series) - 1) / 2),
            xerr=[sample.std(ddof=1) if len(sample) > 1 else np.nan for sample in samples],
            fmt=_style.MARKERS[number],
            color=("black", _style.VERMILION)[number],
            markersize=5,
            capsize=2,
            label=label,
        )
    ax.set_yticks(rows, [_style.literal(name, max_length=24) or "(none)" for name in names])
    ax.set(xlabel=_rating_label(scale), ylabel="Condition")
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.set_title(title, fontsize="medium")
    ax.grid(axis="x", alpha=0.3)
    if len(series) > 1:
        ax.set_ylim(top=-0.6 - 0.09 * len(names))  # Room for the legend, clear of the bars.
        ax.legend(fontsize="small", loc="upper center", ncols=2, frameon=False)
