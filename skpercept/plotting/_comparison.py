"""Where two clips differ."""

from collections.abc import Callable
from itertools import pairwise
from typing import TYPE_CHECKING, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from skpercept.plotting import _style
from skpercept.plotting._style import AxesLike

if TYPE_CHECKING:
    from skpercept.comparison import Comparison

_LEVEL_RANGE_DB = 90
# The share of a panel's width that is left for data once labels and a colour bar have theirs.
_USABLE_WIDTH = 0.75
# The room that a moment's number needs, in points.
_NUMBER_PT = 24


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
    colouring_ax_ : Axes or None
        Beside the difference: the part that belongs to no moment, if the metric has one.
    delay_ax_ : Axes or None
        The test's delay over time, if it changes. Among four given axes it shares the last.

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
        delays_ms, colouring = (getattr(result, name, None) for name in ("delays_ms", "colouring"))
        changes = delays_ms is not None and np.ptp(delays_ms) > 0
        n_panels = 4 + int(changes and np.asarray(ax, dtype=object).size != 4)
        self.figure_, panels = _style.panels(ax, n_panels, 1, size_in=(10, 2.5 + 1.5 * n_panels))
        reference_ax, test_ax, difference_ax, distance_ax = self.axes_ = panels[:4]

        n_frames = frames.stop - frames.start
        n_columns = max(1, int(_USABLE_WIDTH * reference_ax.bbox.width))
        bounds = np.linspace(frames.start, frames.stop, min(n_frames, n_columns) + 1).astype(int)
        edges_s = _style.cell_edges(result.times_s, lone_width=0.02)[bounds]
        edges_hz = _style.frequency_edges(result.frequencies_hz)

        def draw(ax: Axes, values: NDArray, name: str, **colours: object) -> QuadMesh:
            mesh = ax.pcolormesh(edges_s, edges_hz, values.T, rasterized=True)
            mesh.set(**colours)
            _style.frequency_axis(ax, "y")
            ax.set_ylim(edges_hz[0], edges_hz[-1])
            ax.set_title(name, loc="left", fontsize="medium", y=1)
            return mesh

        levels = [_pool(db, bounds, _mean_level) for db in (result.reference_db, result.test_db)]
        top_db = max(float(np.max(levels)), 0.0)
        names = "Reference", "Test" if title is None else _style.short_path(title)
        for each_ax, level_db, name in zip((reference_ax, test_ax), levels, names, strict=True):
            limits = top_db - _LEVEL_RANGE_DB, top_db
            mesh = draw(each_ax, level_db, name, cmap=_style.SEQUENTIAL, clim=limits)
            key_ax = each_ax.inset_axes((1.012, 0, 0.015, 1))
            each_ax.figure.colorbar(mesh, cax=key_ax, label=_style.LEVEL_LABEL)

        difference = _pool(result.difference, bounds, _largest)
        # A few outliers may saturate, so that the rest shows; rounding noise is never blown up.
        reach = max(np.quantile(np.abs(difference), 0.998), np.abs(difference).max() / 5) or 1.0
        name = "Difference at each moment: red is added, blue is missing"
        mesh = draw(difference_ax, difference, name, cmap=_style.DIVERGING, clim=(-reach, reach))
        difference_ax.figure.colorbar(
            mesh,
            cax=difference_ax.inset_axes((0.72, 1.04, 0.25, 0.06)),
            location="top",
            ticks=MaxNLocator(4, symmetric=True),
            extend="both" if np.abs(difference).max() > reach else "neither",
        ).ax.tick_params(labelsize="small", pad=1)
        self._mark_moments(difference_ax, edges_s, edges_hz)
        self._draw_distance(distance_ax, edges_s, bounds)

        self.colouring_ax_ = self.delay_ax_ = None
        if colouring is not None and colouring.any():
            self.colouring_ax_ = difference_ax.inset_axes((1.012, 0, 0.13, 1), sharey=difference_ax)
            _draw_colouring(self.colouring_ax_, colouring, edges_hz, result.distance)
        if changes:
            self.delay_ax_ = panels[4] if n_panels > 4 else distance_ax.twinx()
            middles = _pool(np.asarray(delays_ms), bounds, np.median)
            self.delay_ax_.stairs(middles, edges_s, baseline=None, color="black", linewidth=1.5)
            self.delay_ax_.set_ylabel("Test's delay (ms)")
        for each_ax in panels[:-1]:
            each_ax.sharex(panels[-1])
            each_ax.tick_params(labelbottom=False)
        panels[-1].set(xlabel="Time in the reference (s)", xlim=(edges_s[0], edges_s[-1]))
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
        summary = (
            f"{_style.short_path(result.metric, max_length=45)}: distance {result.distance:.4g}"
        )
        if result.similarity is not None:
            summary += f", similarity {result.similarity:.1f}"
        if getattr(result, "alignment", None) == "none":
            summary += ", not lined up"
        ax.set_title(summary, loc="left", fontsize="medium")
        ax.set_ylabel("Frame distance\n(metric's units)")
        ax.set_ylim(bottom=0)

    def _mark_moments(self, ax: Axes, edges_s: NDArray, edges_hz: NDArray) -> None:
        """Ring each moment, and number it towards the middle, clear of the other numbers."""
        ranked = enumerate(self.comparison.worst_moments, start=1)
        shown = sorted((m, rank) for rank, m in ranked if edges_s[0] <= m.time_s <= edges_s[-1])
        gap = _NUMBER_PT / (_USABLE_WIDTH * ax.bbox.width * 72 / ax.figure.dpi)
        x = -gap / 2
        for index, ((time_s, frequency_hz, _), rank) in enumerate(shown):
            own_x = np.interp(time_s, edges_s[[0, -1]], [0, 1])
            x = min(max(own_x, x + gap), 1 - gap * (len(shown) - index - 0.5))
            y = np.interp(frequency_hz, edges_hz, np.linspace(0, 1, len(edges_hz)))
            (ring,) = ax.plot(time_s, frequency_hz, "ko", fillstyle="none", markersize=11)
            ring.set_path_effects([withStroke(linewidth=3, foreground="white")])
            ax.annotate(
                str(rank),
                (time_s, frequency_hz),
                (x, float(y + (0.3 if y < 0.55 else -0.3))),
                textcoords="axes fraction",
                ha="center",
                va="center",
                fontweight="bold",
                bbox={"boxstyle": "circle,pad=0.2", "facecolor": "white"},
                arrowprops={"arrowstyle": "-", "shrinkA": 0, "shrinkB": 6},
            )


def _draw_colouring(ax: Axes, colouring: NDArray, edges_hz: NDArray, distance: float) -> None:
    for part, colour in (colouring.clip(0), _style.VERMILION), (colouring.clip(max=0), _style.BLUE):
        ax.stairs(part, edges_hz, orientation="horizontal", fill=True, color=colour)
    # No closer than a band's mean share of the distance, so that a slight colouring looks slight.
    reach = 1.1 * max(np.abs(colouring).max(), distance / len(colouring))
    ax.set(xlim=(-reach, reach), ylim=edges_hz[[0, -1]], xticks=[])
    ax.tick_params(left=False, labelleft=False)
    ax.set_title(f"Lasting colouring\n{np.abs(colouring).sum():.3g} in all", fontsize="small")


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
