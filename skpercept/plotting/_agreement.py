"""Figures of listeners' ratings, and of a metric's agreement with them."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Self

import numpy as np
from matplotlib.artist import Artist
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

# With more conditions than these, the scatter plot draws them all alike, and the error bars show a
# selection.
_MAX_LEGEND_CONDITIONS = 12
_MAX_ERROR_BAR_CONDITIONS = 40
# With more pairs than this, markers are smaller, and are stored as pixels to keep the file small.
_MAX_LARGE_MARKERS = 500


class RatingsDisplay:
    """The mean and standard deviation of the ratings in each condition.

    This corresponds to Supplemental Figure 3 of Oh et al.

    Parameters
    ----------
    target : array-like of shape (n_pairs,)
        Each pair's rated dissimilarity. Larger is more different.
    conditions : array-like of shape (n_pairs,)
        Each pair's codec, bitrate or system. Conditions are drawn from best to worst. If there are
        more than 40, an evenly spaced selection is drawn.
    scale : (worst, best), default=None
        The ``scale`` of ``load_ratings``, to draw the ratings as the listeners gave them.

    Attributes
    ----------
    figure_ : matplotlib.figure.Figure
        The figure that holds the axes.
    ax_ : Axes
        The axes with the plot.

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
        """Draw ratings, such as those that ``load_ratings`` gives.

        Parameters
        ----------
        target, conditions, scale
            See the parameters of the class.
        ax : Axes, default=None
            Where to draw. ``None`` makes a new figure.

        Returns
        -------
        RatingsDisplay
            The display, already drawn.
        """
        return cls(target, conditions, scale=scale).plot(ax=ax)

    def plot(self, *, ax: Axes | None = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : Axes, default=None
            Where to draw. ``None`` makes a new figure.

        Returns
        -------
        RatingsDisplay
            This display.
        """
        pairs_by_condition = by_condition(self.conditions, self.target)
        size_in = 6, height_in(len(pairs_by_condition))
        self.figure_, (self.ax_,) = _style.make_panels(ax, 1, 1, size_in=size_in)
        _draw_error_bars(self.ax_, pairs_by_condition, {"Listeners": self.target}, self.scale)
        return self


class AgreementDisplay:
    """A scatter plot of ratings against a metric's scores, and the means of both by condition.

    This corresponds to Supplemental Figure 4 of Oh et al.

    Parameters
    ----------
    target, scores : array-like of shape (n_pairs,)
        The ratings and the metric's output. Larger is more different in both.
    conditions : array-like of shape (n_pairs,), default=None
        Each pair's codec, bitrate or system. This adds the second panel, in which the scores are
        put on the scale of the ratings by ``skpercept.evaluation.map_to_ratings``.
    name : str, default="Metric"
        The name of the metric, for the title.
    scale : (worst, best), default=None
        The ``scale`` of ``load_ratings``, to draw the ratings as the listeners gave them.

    Attributes
    ----------
    figure_ : matplotlib.figure.Figure
        The figure that holds the panels.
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
        """Draw scores that are already computed, for example by ``cross_val_predict``.

        Parameters
        ----------
        target, scores, conditions, name, scale
            See the parameters of the class.
        ax : Axes or list of Axes, default=None
            One axes to divide, or one for each panel. ``None`` makes a new figure.

        Returns
        -------
        AgreementDisplay
            The display, already drawn.
        """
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
        """Score pairs with an estimator, and draw the ratings against those scores.

        Parameters
        ----------
        estimator : estimator
            A fitted metric or Pipeline.
        X : list of pairs
            The input of ``estimator.predict``. Use pairs that it was not fitted on.
        y : array-like of shape (n_pairs,)
            Each pair's rated dissimilarity.
        conditions, name, scale
            See the parameters of the class.
        ax : Axes or list of Axes, default=None
            One axes to divide, or one for each panel. ``None`` makes a new figure.

        Returns
        -------
        AgreementDisplay
            The display, already drawn.
        """
        scores = estimator.predict(X)
        return cls(y, scores, conditions=conditions, name=name, scale=scale).plot(ax=ax)

    def plot(self, *, ax: AxesLike = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : Axes or list of Axes, default=None
            One axes to divide, or one for each panel. ``None`` makes a new figure.

        Returns
        -------
        AgreementDisplay
            This display.
        """
        mapped_scores = map_to_ratings(self.scores, self.target)
        if self.conditions is None:
            self.figure_, self.axes_ = _style.make_panels(ax, 1, 1, size_in=(5.5, height_in(0)))
            self._draw_scatter(self.axes_[0], {}, mapped_scores)
            return self
        pairs_by_condition = by_condition(self.conditions, self.target)
        size_in = 11, height_in(len(pairs_by_condition))
        self.figure_, self.axes_ = _style.make_panels(ax, 1, 2, size_in=size_in)
        self._draw_scatter(self.axes_[0], pairs_by_condition, mapped_scores)
        series = {"Listeners": self.target, "Metric's prediction": mapped_scores}
        _draw_error_bars(self.axes_[1], pairs_by_condition, series, self.scale)
        return self

    def _draw_scatter(
        self, ax: Axes, pairs_by_condition: dict[str, NDArray], mapped_scores: NDArray
    ) -> None:
        names_conditions = 0 < len(pairs_by_condition) <= _MAX_LEGEND_CONDITIONS
        is_crowded = len(self.target) > _MAX_LARGE_MARKERS
        groups = pairs_by_condition if names_conditions else {"": np.arange(len(self.target))}
        handles: list[Artist] = []
        labels = []
        for index, (condition, pairs) in enumerate(groups.items()):
            markers = ax.scatter(
                self.scores[pairs],
                on_scale(self.target[pairs], self.scale),
                s=8 if is_crowded else 24,
                color=_style.COLOURS[index % len(_style.COLOURS)],
                marker=_style.MARKERS[index % len(_style.MARKERS)],
                alpha=0.5 if is_crowded else 0.8,
                linewidths=0,
                rasterized=is_crowded,
            )
            if names_conditions:
                handles.append(markers)
                labels.append(_style.as_label(condition, max_length=18))
        x, y = _mapping_curve(self.scores, on_scale(mapped_scores, self.scale))
        (curve,) = ax.plot(x, y, color=_style.GREY, linestyle="--")
        ax.legend(
            [*handles, curve],
            [*labels, "Monotone cubic fit"],
            fontsize="small",
            frameon=False,
            loc="upper left" if names_conditions else "best",
            bbox_to_anchor=(1, 1) if names_conditions else None,
        )
        r, rho, tau = correlate(self.scores, self.target)
        correlations = rf"$r$ = {r:.2f}, $\rho$ = {rho:.2f}, $\tau$ = {tau:.2f}"
        ax.set_title(f"{_style.as_label(self.name)}\n{correlations}", fontsize="medium")
        ax.set(xlabel="Metric's score (larger is more different)", ylabel=_rating_label(self.scale))
        ax.locator_params(axis="x", nbins=6)


def height_in(n_conditions: int) -> float:
    """Return a figure height, in inches, that leaves room for the label of each condition."""
    return max(4.2, 1.2 + 0.22 * min(n_conditions, _MAX_ERROR_BAR_CONDITIONS))


def _mapping_curve(scores: NDArray, mapped_scores: NDArray) -> tuple[NDArray, NDArray]:
    """Return points on the cubic that maps scores to ratings.

    ``map_to_ratings`` gives the cubic's values only at the scores. Where those determine it, it is
    fitted again, so that it can be drawn as a smooth curve between them.
    """
    distinct_scores, first = np.unique(scores, return_index=True)
    degree = 3
    if len(distinct_scores) > degree:
        cubic, (_, rank, *_) = np.polynomial.Polynomial.fit(
            distinct_scores, mapped_scores[first], degree, full=True
        )
        if rank == degree + 1:
            return cubic.linspace()
    return distinct_scores, mapped_scores[first]


def _rating_label(scale: tuple[float, float] | None) -> str:
    if scale is None:
        return "Subjective dissimilarity (rating points)"
    worst, best = scale
    return f"Rating ({worst:g} is worst, {best:g} is best)"


def _draw_error_bars(
    ax: Axes,
    pairs_by_condition: dict[str, NDArray],
    series: dict[str, NDArray],
    scale: tuple[float, float] | None,
) -> None:
    """Draw a row for each condition, with the mean and standard deviation of each series."""
    names = list(pairs_by_condition)
    title = "Mean ± standard deviation"
    if len(names) > _MAX_ERROR_BAR_CONDITIONS:
        title += f", {_MAX_ERROR_BAR_CONDITIONS} of {len(names)} conditions"
        shown = np.linspace(0, len(names) - 1, _MAX_ERROR_BAR_CONDITIONS).astype(int)
        names = [names[index] for index in shown]
    rows = np.arange(len(names))
    for index, (label, values) in enumerate(series.items()):
        groups = [on_scale(values[pairs_by_condition[name]], scale) for name in names]
        shift_in_row = 0.25 * (index - (len(series) - 1) / 2)
        ax.errorbar(
            [group.mean() for group in groups],
            rows + shift_in_row,
            xerr=[group.std(ddof=1) if len(group) > 1 else np.nan for group in groups],
            fmt=_style.MARKERS[index],
            color=_style.VERMILION if index else "black",
            markersize=5,
            capsize=2,
            label=label,
        )
    ax.set_yticks(rows, [_style.as_label(name, max_length=24) or "(none)" for name in names])
    ax.set(xlabel=_rating_label(scale), ylabel="Condition")
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.set_title(title, fontsize="medium")
    ax.grid(axis="x", alpha=0.3)
    if len(series) > 1:
        ax.set_ylim(top=-0.6 - 0.09 * len(names))  # This makes room for the legend above the bars.
        ax.legend(fontsize="small", loc="upper center", ncols=2, frameon=False)
