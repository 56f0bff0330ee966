"""Where two clips differ."""

from collections.abc import Callable
from itertools import pairwise
from typing import TYPE_CHECKING, Self

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from skpercept.plotting import _style
from skpercept.plotting._style import AxesLike

if TYPE_CHECKING:
    from skpercept.comparison import Comparison

_LEVEL_RANGE_DB = 90
# The share of a panel's width that is left for data once labels and a colour bar have theirs.
_USABLE_WIDTH = 0.75


class ComparisonDisplay:
    """Both cochleagrams, their difference in perceptual space, and the distance over time.

    Where a clip has more frames than the panels have pixels, each column shows the mean power
    and the largest difference of its frames, so a click in an hour of audio stays visible.

    Parameters
    ----------
    comparison : Comparison
        A result of ``skpercept.compare``.

    Attributes
    ----------
    figure_ : Figure
    axes_ : list of 4 Axes
        Reference, test, difference and distance. Their data are in seconds and Hz.

    Examples
    --------
    >>> import numpy as np, skpercept
    >>> sound = np.random.default_rng(0).normal(size=22050)
    >>> result = skpercept.compare(sound, sound.clip(-1, 1), sample_rate=44100, metric="bm")
    >>> len(ComparisonDisplay.from_comparison(result).axes_)
    4
    """

    def __init__(self, comparison: "Comparison") -> None:
        self.comparison = comparison

    @classmethod
    def from_comparison(
        cls,
        comparison: "Comparison",
        *,
        time_range_s: tuple[float, float] | None = None,
        title: str | None = None,
        ax: AxesLike = None,
    ) -> Self:
        """Draw a result of ``skpercept.compare``; the options are those of ``plot``."""
        return cls(comparison).plot(time_range_s=time_range_s, title=title, ax=ax)

    def plot(
        self,
        *,
        time_range_s: tuple[float, float] | None = None,
        title: str | None = None,
        ax: AxesLike = None,
    ) -> Self:
        """Draw the whole clip, or ``time_range_s``; ``title`` names the test's panel."""
        result = self.comparison
        frames = _frames_within(np.asarray(result.times_s), time_range_s)
        self.figure_, self.axes_ = _style.panels(ax, 4, 1, size_in=(10, 8.5))
        reference_ax, test_ax, difference_ax, distance_ax = self.axes_

        n_frames = frames.stop - frames.start
        n_columns = max(1, int(_USABLE_WIDTH * reference_ax.bbox.width))
        bounds = np.linspace(frames.start, frames.stop, min(n_frames, n_columns) + 1).astype(int)
        edges_s = _style.cell_edges(result.times_s, lone_width=0.02)[bounds]
        edges_hz = _style.frequency_edges(result.frequencies_hz)

        def draw(ax: Axes, values: NDArray, name: str, unit: str, **colours: object) -> None:
            mesh = ax.pcolormesh(edges_s, edges_hz, values.T, rasterized=True)
            mesh.set(**colours)
            _style.frequency_axis(ax, "y")
            ax.set_ylim(edges_hz[0], edges_hz[-1])
            ax.set_title(name, loc="left", fontsize="medium")
            saturates = values.max() > mesh.get_clim()[1] or values.min() < mesh.get_clim()[0]
            ends = "both" if saturates and ax is difference_ax else "neither"
            ax.figure.colorbar(mesh, ax=ax, label=unit, pad=0.01, aspect=12, extend=ends)

        levels = [_pool(db, bounds, _mean_level) for db in (result.reference_db, result.test_db)]
        top_db = max(float(np.max(levels)), 0.0)
        names = "Reference", "Test" if title is None else _style.literal(title, max_length=90)
        for each_ax, level_db, name in zip((reference_ax, test_ax), levels, names, strict=True):
            limits = top_db - _LEVEL_RANGE_DB, top_db
            draw(each_ax, level_db, name, _style.LEVEL_LABEL, cmap=_style.SEQUENTIAL, clim=limits)

        difference = _pool(result.difference, bounds, _largest)
        # A few outliers may saturate, so that the rest shows; rounding noise is never blown up.
        reach = max(np.quantile(np.abs(difference), 0.998), np.abs(difference).max() / 5) or 1.0
        draw(
            difference_ax,
            difference,
            "Difference: red is added, blue is missing",
            "Test \N{MINUS SIGN} reference\n(metric's units)",
            cmap=_style.DIVERGING,
            clim=(-reach, reach),
        )
        self._draw_distance(distance_ax, edges_s, bounds)
        self._mark_moments(difference_ax, edges_s)
        for each_ax in self.axes_[:-1]:
            each_ax.sharex(distance_ax)
            each_ax.tick_params(labelbottom=False)
        distance_ax.set_xlim(edges_s[0], edges_s[-1])
        return self

    def _draw_distance(self, ax: Axes, edges_s: NDArray, bounds: NDArray) -> None:
        result = self.comparison
        mean = _pool(result.frame_distance, bounds, np.mean)
        if np.diff(bounds).max() > 1:
            peak = _pool(result.frame_distance, bounds, np.max)
            ax.stairs(peak, edges_s, color=_style.VERMILION, baseline=None, label="Worst frame")
            ax.stairs(mean, edges_s, color=_style.BLUE, fill=True, label="Mean", zorder=2)
            ax.legend(
                loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0
            )
        else:
            ax.stairs(mean, edges_s, color=_style.BLUE, fill=True)
        summary = f"{_style.literal(result.metric)}: distance {result.distance:.4g}"
        if result.similarity is not None:
            summary += f", similarity {result.similarity:.1f}"
        ax.set_title(summary, loc="left", fontsize="medium")
        ax.set(xlabel="Time (s)", ylabel="Frame distance\n(metric's units)")
        ax.set_ylim(bottom=0)

    def _mark_moments(self, ax: Axes, edges_s: NDArray) -> None:
        for rank, moment in enumerate(self.comparison.worst_moments, start=1):
            if edges_s[0] <= moment.time_s <= edges_s[-1]:
                place = moment.time_s, moment.frequency_hz
                ax.plot(*place, "o", color="black", fillstyle="none", markersize=11)
                ax.annotate(str(rank), place, xytext=(7, 3), textcoords="offset points")


def _frames_within(times_s: NDArray, time_range_s: tuple[float, float] | None) -> slice:
    start_s, stop_s = (-np.inf, np.inf) if time_range_s is None else time_range_s
    inside = np.flatnonzero((times_s >= start_s) & (times_s <= stop_s))
    if not len(inside):
        raise ValueError(
            f"time_range_s={time_range_s} holds no frame; the frames run from "
            f"{times_s[0]:.2f} s to {times_s[-1]:.2f} s."
        )
    return slice(inside[0], inside[-1] + 1)


def _pool(frames: NDArray, bounds: NDArray, reduce: Callable[[NDArray], object]) -> NDArray:
    """One column at a time, so that a long clip is never copied."""
    return np.array([reduce(frames[start:stop]) for start, stop in pairwise(bounds)])


def _mean_level(level_db: NDArray) -> NDArray:
    power = np.mean(10 ** (level_db.astype(float) / 10), axis=0)
    return 10 * np.log10(np.maximum(power, 1e-30))


def _largest(difference: NDArray) -> NDArray:
    most, least = difference.max(axis=0), difference.min(axis=0)
    return np.where(most >= -least, most, least)
