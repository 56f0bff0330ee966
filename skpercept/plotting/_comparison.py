"""A figure of the times and frequencies at which a test differs from its reference."""

from collections.abc import Callable
from itertools import pairwise
from typing import TYPE_CHECKING, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import Normalize
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from skpercept.comparison import MOMENT_S, moment_curve, scores_in_words
from skpercept.plotting import _style
from skpercept.plotting._style import AxesLike

if TYPE_CHECKING:
    from skpercept.comparison import Comparison

_LEVEL_RANGE_DB = 90
# The share of a panel's width that remains for the data after labels and a colour bar are added.
_USABLE_WIDTH_SHARE = 0.75
# The width of the label that numbers a worst moment.
_MOMENT_LABEL_WIDTH_PT = 24
_POINTS_PER_INCH = 72
# A few outliers must not make the rest of the difference too pale, so its colour scale ends at this
# quantile. But the scale covers at least this share of the largest difference, so that rounding
# noise stays pale when the clips differ in only one place.
_COLOUR_LIMIT_QUANTILE = 0.998
_MIN_COLOUR_LIMIT_SHARE = 0.2


class ComparisonDisplay:
    """Both cochleagrams, their difference in perceptual space, and the distance over time.

    If a clip has more frames than the panels have pixels, each column stands for several frames.
    It shows their mean power and their largest difference, so that one click in an hour of audio
    stays visible. The scores and the worst moments are those that ``skpercept compare`` prints.

    Parameters
    ----------
    comparison : Comparison
        A result of ``skpercept.compare``.

    Attributes
    ----------
    figure_ : matplotlib.figure.Figure
        The figure that holds the panels.
    axes_ : list of 4 Axes
        The reference, the test, the difference and the distance. Their data are in seconds and Hz.
    colouring_ax_ : Axes or None
        The panel beside the difference. It shows ``comparison.colouring``, the long-term difference
        in the spectrum, which the other panels leave out. None if there is no such difference.
    delay_ax_ : Axes or None
        The test's delay over time, or None if the delay is constant. It is a fifth panel, or a
        second y-axis of the distance's panel if four axes were given.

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
        """Draw a comparison.

        Parameters
        ----------
        comparison : Comparison
            A result of ``skpercept.compare``.
        time_range_s, title, ax
            See ``plot``.

        Returns
        -------
        ComparisonDisplay
            The display, already drawn.
        """
        return cls(comparison).plot(time_range_s=time_range_s, title=title, ax=ax)

    def plot(
        self,
        *,
        time_range_s: tuple[float, float] | None = None,
        title: str | None = None,
        ax: AxesLike = None,
    ) -> Self:
        """Draw the display.

        Parameters
        ----------
        time_range_s : (start, stop), default=None
            The part of the reference to draw, in seconds. ``None`` draws all of it.
        title : str, default=None
            The title of the test's panel, such as its file name. ``None`` gives "Test".
        ax : Axes or list of 4 Axes, default=None
            One axes to divide, or one for each panel. ``None`` makes a new figure.

        Returns
        -------
        ComparisonDisplay
            This display.
        """
        comparison = self.comparison
        frames = _frames_within(np.asarray(comparison.times_s), time_range_s)
        delays_ms = getattr(comparison, "delays_ms", None)
        delay_changes = delays_ms is not None and np.ptp(delays_ms) > 0
        has_four_axes = np.asarray(ax, dtype=object).size == 4
        n_panels = 5 if delay_changes and not has_four_axes else 4
        size_in = 11, 3.0 + 1.5 * n_panels
        self.figure_, panels = _style.make_panels(ax, n_panels, 1, size_in=size_in)
        self.axes_ = panels[:4]
        reference_ax, test_ax, difference_ax, distance_ax = self.axes_
        n_pixels = max(1, int(_USABLE_WIDTH_SHARE * reference_ax.bbox.width))
        grid = _Grid(comparison, frames, max_columns=n_pixels)

        _draw_cochleagrams(reference_ax, test_ax, comparison, grid, title)
        _draw_difference(difference_ax, comparison, grid)
        _mark_moments(difference_ax, comparison, grid)
        _draw_distance(distance_ax, comparison, grid)

        self.colouring_ax_ = self.delay_ax_ = None
        colouring = getattr(comparison, "colouring", None)
        if colouring is not None and colouring.any():
            self.colouring_ax_ = difference_ax.inset_axes((1.012, 0, 0.17, 1), sharey=difference_ax)
            _draw_colouring(self.colouring_ax_, colouring, grid.edges_hz, comparison.distance)
        if delay_changes:
            self.delay_ax_ = panels[4] if n_panels == 5 else distance_ax.twinx()
            medians_ms = grid.pool(np.asarray(delays_ms), np.median)
            self.delay_ax_.stairs(
                medians_ms, grid.edges_s, baseline=None, color="black", linewidth=1.5
            )
            self.delay_ax_.set_ylabel("Test's delay (ms)")
        for panel in panels[:-1]:
            panel.sharex(panels[-1])
            panel.tick_params(labelbottom=False)
        panels[-1].set(xlabel="Time in the reference (s)", xlim=(grid.edges_s[0], grid.edges_s[-1]))
        return self


class _Grid:
    """The cells of the panels: a row for each band, and a column for one or more frames."""

    def __init__(self, comparison: "Comparison", frames: slice, *, max_columns: int) -> None:
        n_frames = frames.stop - frames.start
        n_columns = min(n_frames, max_columns)
        self.has_pooled_frames = n_columns < n_frames
        self._first_frames = np.linspace(frames.start, frames.stop, n_columns + 1).astype(int)
        frame_edges_s = _style.cell_edges(comparison.times_s, single_cell_width=0.02)
        self.edges_s = frame_edges_s[self._first_frames]
        self.edges_hz = _style.frequency_edges(comparison.frequencies_hz)

    def pool(self, frames: NDArray, reduce: Callable[[NDArray], object]) -> NDArray:
        """Reduce the frames of each column in turn, so that a long clip is never copied whole."""
        columns = pairwise(self._first_frames)
        return np.array([reduce(frames[start:stop]) for start, stop in columns])

    def draw(self, ax: Axes, values: NDArray, title: str, cmap: str, norm: Normalize) -> QuadMesh:
        """Draw ``(n_columns, n_bands)`` values as colours."""
        mesh = ax.pcolormesh(
            self.edges_s, self.edges_hz, values.T, cmap=cmap, norm=norm, rasterized=True
        )
        _style.set_frequency_axis(ax, "y")
        ax.set_ylim(self.edges_hz[0], self.edges_hz[-1])
        ax.set_title(title, loc="left", fontsize="medium", y=1)
        return mesh


def _frames_within(times_s: NDArray, time_range_s: tuple[float, float] | None) -> slice:
    start_s, stop_s = (-np.inf, np.inf) if time_range_s is None else time_range_s
    inside = np.flatnonzero((times_s >= start_s) & (times_s <= stop_s))
    if not len(inside):
        raise ValueError(
            f"time_range_s={time_range_s} holds no frame. The frames run from "
            f"{times_s[0]:.2f} s to {times_s[-1]:.2f} s."
        )
    return slice(inside[0], inside[-1] + 1)


def _draw_cochleagrams(
    reference_ax: Axes, test_ax: Axes, comparison: "Comparison", grid: _Grid, title: str | None
) -> None:
    """Draw the band levels of both clips, on the same colour scale."""
    reference_db = grid.pool(comparison.reference_db, _level_of_mean_power)
    test_db = grid.pool(comparison.test_db, _level_of_mean_power)
    top_db = max(reference_db.max(), test_db.max(), 0.0)
    test_title = "Test" if title is None else _style.path_as_label(title)
    for ax, level_db, name in (
        (reference_ax, reference_db, "Reference"),
        (test_ax, test_db, test_title),
    ):
        norm = Normalize(top_db - _LEVEL_RANGE_DB, top_db)
        mesh = grid.draw(ax, level_db, name, _style.SEQUENTIAL, norm)
        ax.figure.colorbar(mesh, cax=ax.inset_axes((1.012, 0, 0.015, 1)), label=_style.LEVEL_LABEL)


def _level_of_mean_power(level_db: NDArray) -> NDArray:
    power = np.mean(10 ** (level_db.astype(float) / 10), axis=0)
    return 10 * np.log10(np.maximum(power, 1e-30))


def _draw_difference(ax: Axes, comparison: "Comparison", grid: _Grid) -> None:
    difference = grid.pool(comparison.difference, _largest_with_sign)
    magnitude = np.abs(difference)
    largest = magnitude.max()
    limit = max(np.quantile(magnitude, _COLOUR_LIMIT_QUANTILE), _MIN_COLOUR_LIMIT_SHARE * largest)
    limit = limit or 1.0  # Identical clips.
    cause = getattr(comparison, "cause_in_words", None)
    title = f"Difference: {cause}" if cause else "Difference"
    title += "\nRed is added sound, and blue is missing sound"
    mesh = grid.draw(ax, difference, title, _style.DIVERGING, Normalize(-limit, limit))
    colour_bar = ax.figure.colorbar(
        mesh,
        cax=ax.inset_axes((0.68, 1.04, 0.28, 0.06)),
        location="top",
        ticks=MaxNLocator(4, symmetric=True),
        extend="both" if largest > limit else "neither",
    )
    colour_bar.set_label(f"Distance in a band {_style.DISTANCE_UNIT}", fontsize="small")
    colour_bar.ax.tick_params(labelsize="small", pad=1)


def _largest_with_sign(difference: NDArray) -> NDArray:
    """Return, for each band, the value that is furthest from zero."""
    highest, lowest = difference.max(axis=0), difference.min(axis=0)
    return np.where(highest >= -lowest, highest, lowest)


def _mark_moments(ax: Axes, comparison: "Comparison", grid: _Grid) -> None:
    """Draw a ring at each worst moment, with a label that gives its rank.

    The labels are placed from left to right, in coordinates from 0 to 1 across the panel.
    """
    start_s, stop_s = grid.edges_s[0], grid.edges_s[-1]
    in_time_order = sorted(
        (moment.time_s, moment.frequency_hz, rank)
        for rank, moment in enumerate(comparison.worst_moments, start=1)
        if start_s <= moment.time_s <= stop_s
    )
    panel_width_pt = _USABLE_WIDTH_SHARE * ax.bbox.width * _POINTS_PER_INCH / ax.figure.dpi
    label_width = _MOMENT_LABEL_WIDTH_PT / panel_width_pt
    leftmost_x = label_width / 2
    for index, (time_s, frequency_hz, rank) in enumerate(in_time_order):
        ring_x = np.interp(time_s, [start_s, stop_s], [0, 1])
        ring_y = np.interp(frequency_hz, grid.edges_hz, np.linspace(0, 1, len(grid.edges_hz)))
        # A label must not cover the one before it, and must leave room for those that follow.
        rightmost_x = 1 - label_width * (len(in_time_order) - index - 0.5)
        label_x = min(max(ring_x, leftmost_x), rightmost_x)
        leftmost_x = label_x + label_width
        # It goes above a low ring and below a high one, so that it stays inside the panel.
        label_y = ring_y + 0.3 if ring_y < 0.55 else ring_y - 0.3
        (ring,) = ax.plot(time_s, frequency_hz, "ko", fillstyle="none", markersize=11)
        ring.set_path_effects([withStroke(linewidth=3, foreground="white")])
        ax.annotate(
            str(rank),
            (time_s, frequency_hz),
            (float(label_x), float(label_y)),
            textcoords="axes fraction",
            ha="center",
            va="center",
            fontweight="bold",
            bbox={"boxstyle": "circle,pad=0.2", "facecolor": "white"},
            arrowprops={"arrowstyle": "-", "shrinkA": 0, "shrinkB": 6},
        )


def _draw_distance(ax: Axes, comparison: "Comparison", grid: _Grid) -> None:
    """Draw the distance over time, with the scores above it and the worst moments beside it."""
    mean = grid.pool(moment_curve(comparison.frame_distance, comparison.times_s), np.mean)
    highest = grid.pool(comparison.frame_distance, np.max)
    labels = f"Mean over {1000 * MOMENT_S:.0f} ms", "Single frames"
    if grid.has_pooled_frames:
        labels = "Mean", "Worst frame"
    ax.stairs(mean, grid.edges_s, color=_style.BLUE, fill=True, label=labels[0])
    ax.stairs(highest, grid.edges_s, color=_style.VERMILION, baseline=None, label=labels[1])
    ax.legend(
        loc="lower left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small", borderaxespad=0.3
    )
    lines = [f"Worst moments ({1000 * MOMENT_S:.0f} ms)"]
    for rank, (time_s, frequency_hz, distance) in enumerate(comparison.worst_moments, start=1):
        lines.append(f"{rank}. {time_s:.2f} s, {frequency_hz:.0f} Hz: {distance:.3g}")
        if grid.edges_s[0] <= time_s <= grid.edges_s[-1]:
            ax.plot(time_s, distance, "ko", markerfacecolor="white", zorder=3)
    if comparison.worst_moments:
        ax.text(1.012, 1, "\n".join(lines), transform=ax.transAxes, va="top", fontsize="small")
    ax.set_title(_title_of(comparison), loc="left", fontsize="medium")
    ax.set_ylabel(f"Frame distance\n{_style.DISTANCE_UNIT}")
    # The axis has a smallest height, so that mere rounding errors are not drawn large.
    ax.set_ylim(0, 1.1 * max(highest.max(), 1e-3))


def _title_of(comparison: "Comparison") -> str:
    """Return two lines with the pair's numbers, rounded as the terminal rounds them."""
    rating, scale = getattr(comparison, "rating", None), getattr(comparison, "rating_scale", None)
    scores = scores_in_words(comparison.distance, comparison.similarity, rating, scale)
    others = []
    if (delay_ms := getattr(comparison, "delay_ms", None)) is not None:
        others.append(f"delay {delay_ms:.2f} ms")
    if getattr(comparison, "alignment", None) == "none":
        others.append("could not be aligned")
    if (level_db := getattr(comparison, "level_db", None)) is not None:
        others.append(f"level {level_db:+z.1f} dB")
    if kinds := sorted({finding.kind for finding in getattr(comparison, "findings", ())}):
        others.append(f"findings: {', '.join(kinds)}")
    metric = _style.path_as_label(comparison.metric, max_length=45)
    return f"{metric}: {', '.join(scores)}\n{', '.join(others)}"


def _draw_colouring(ax: Axes, colouring: NDArray, edges_hz: NDArray, distance: float) -> None:
    added, missing = colouring.clip(min=0), colouring.clip(max=0)
    ax.stairs(added, edges_hz, orientation="horizontal", fill=True, color=_style.VERMILION)
    ax.stairs(missing, edges_hz, orientation="horizontal", fill=True, color=_style.BLUE)
    # The axis covers at least the mean distance per band, so that a slight colouring looks slight.
    limit = 1.1 * max(np.abs(colouring).max(), distance / len(colouring))
    ax.set(xlim=(-limit, limit), ylim=edges_hz[[0, -1]])
    ax.xaxis.set_major_locator(MaxNLocator(3, symmetric=True))
    ax.tick_params(left=False, labelleft=False, labelsize="small")
    ax.set_title(f"Long-term colouring\n{_style.DISTANCE_UNIT}", fontsize="small")
