"""Figures of a ranking: the systems' distances, and the sound that a system adds or loses."""

from typing import TYPE_CHECKING, Self, cast

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from skpercept.plotting import _style
from skpercept.plotting._style import AxesLike

if TYPE_CHECKING:
    from skpercept.ranking import Ranking

# With more clips than these, the heat map omits their names, and both panels show a selection.
_MAX_NAMED_CLIPS = 40
_MAX_HEAT_MAP_CLIPS = 400
_MAX_DOTS_PER_SYSTEM = 200
_MAX_NAME_LENGTH = 22
# Each clip's dot is moved up or down by at most this share of a row, so that fewer dots overlap.
_JITTER_ROWS = 0.22
# The axis of a change in level is linear up to this size and logarithmic beyond it, so that one
# scale shows both a slight colouring and a band that is removed.
_LINEAR_RANGE_DB = 3
_CHANGE_TICKS_DB = (-100, -30, -10, -3, 0, 3, 10, 30, 100)


class RankingDisplay:
    """Each system's mean distance with its 95% interval, and a heat map of clips by systems.

    Parameters
    ----------
    ranking : Ranking
        A result of ``skpercept.rank``, with at least one clip.

    Attributes
    ----------
    figure_ : matplotlib.figure.Figure
        The figure that holds the panels.
    axes_ : list of 2 Axes
        The means and the heat map.
    listeners_ax_ : Axes or None
        A panel between those two, with the listeners' means. None if the ranking has no listeners'
        scores, or if two axes were given.
    """

    def __init__(self, ranking: "Ranking") -> None:
        self.ranking = ranking

    @classmethod
    def from_ranking(cls, ranking: "Ranking", *, ax: AxesLike = None) -> Self:
        """Draw a ranking.

        Parameters
        ----------
        ranking : Ranking
            A result of ``skpercept.rank``, with at least one clip.
        ax : Axes or list of 2 Axes, default=None
            One axes to divide, or one for each panel. ``None`` makes a new figure.

        Returns
        -------
        RankingDisplay
            The display, already drawn.
        """
        return cls(ranking).plot(ax=ax)

    def plot(self, *, ax: AxesLike = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : Axes or list of 2 Axes, default=None
            One axes to divide, or one for each panel. ``None`` makes a new figure.

        Returns
        -------
        RankingDisplay
            This display.
        """
        ranking = self.ranking
        if not ranking.clips:
            raise ValueError("The systems have no clip in common, so there is nothing to draw.")
        heights_in = ranking_heights_in(ranking)
        n_panels = 2 if np.asarray(ax, dtype=object).size == 2 else len(heights_in)
        size_in = 5.5 * n_panels, max(heights_in)
        self.figure_, panels = _style.make_panels(ax, 1, n_panels, size_in=size_in)
        self.axes_ = [panels[0], panels[-1]]
        names = [
            _style.as_label(system.name, max_length=_MAX_NAME_LENGTH) for system in ranking.systems
        ]
        worst_first = np.argsort(-ranking.distances.mean(axis=1), kind="stable")
        dots = _style.evenly_spaced_indices(len(worst_first), _MAX_DOTS_PER_SYSTEM)
        rows = _style.evenly_spaced_indices(len(worst_first), _MAX_HEAT_MAP_CLIPS)
        intervals = [system.interval for system in ranking.systems]
        _draw_means(panels[0], names, ranking.distances, intervals, worst_first[dots], _style.BLUE)
        panels[0].set(xlabel=f"Distance {_style.DISTANCE_UNIT}; lower is closer", xlim=(0, None))
        panels[0].set_title("Mean and 95% interval; grey dots are clips", fontsize="medium")
        self.listeners_ax_ = None
        if n_panels == 3:
            self.listeners_ax_ = panels[1]
            self._draw_listeners(panels[1], names, worst_first[dots])
        self._draw_heat_map(panels[-1], names, worst_first[rows])
        return self

    def _draw_listeners(self, ax: Axes, names: list[str], clips: NDArray[np.intp]) -> None:
        scores = np.asarray(self.ranking.listener_scores)
        worst, best = cast(tuple[float, float], self.ranking.listener_scale)
        intervals = [mean.interval for mean in self.ranking.listeners.values()]
        _draw_means(ax, names, scores, intervals, clips, _style.VERMILION)
        # The best score is on the left, where the smallest distance is in the other panel.
        ax.set(xlabel=f"Score ({best:g} is best, {worst:g} is worst)", xlim=(best, worst))
        ax.set_title("The listeners' mean and 95% interval", fontsize="medium")

    def _draw_heat_map(self, ax: Axes, names: list[str], clips: NDArray[np.intp]) -> None:
        distances, n_clips = self.ranking.distances[clips], len(self.ranking.clips)
        image = ax.imshow(
            distances,
            _style.SEQUENTIAL,
            aspect="auto",
            interpolation="nearest",
            vmin=0,
            vmax=distances.max() or 1,
        )
        ax.figure.colorbar(image, ax=ax, label=f"Distance {_style.DISTANCE_UNIT}", aspect=30)
        ax.set_xticks(range(len(names)), names, rotation=40, ha="right", rotation_mode="anchor")
        if n_clips <= _MAX_NAMED_CLIPS:
            clip_names = [self.ranking.clips[clip] for clip in clips]
            labels = [_style.as_label(name, max_length=_MAX_NAME_LENGTH) for name in clip_names]
            ax.set_yticks(range(n_clips), labels, fontsize="small")
            ax.set_ylabel("Clip")
        else:
            count = f"{len(clips)} of {n_clips}" if len(clips) < n_clips else str(n_clips)
            ax.set(yticks=[], ylabel=f"{count} clips, the worst at the top")
        ax.set_xlabel("System")
        ax.set_title("The distance of each clip", fontsize="medium")


def _draw_means(
    ax: Axes,
    names: list[str],
    values: NDArray[np.float64],
    intervals: list[tuple[float, float] | None],
    clips: NDArray[np.intp],
    colour: str,
) -> None:
    """Draw a row for each system, with its mean, its interval, and a dot for each of ``clips``."""
    rows = np.arange(len(names))
    jitter = np.random.default_rng(0).uniform(-_JITTER_ROWS, _JITTER_ROWS, (len(clips), 1))
    dots = values[clips].ravel(), (rows + jitter).ravel()
    ax.plot(*dots, ".", color=_style.GREY, alpha=0.45, markeredgewidth=0, rasterized=True)
    for row, interval in enumerate(intervals):
        if interval is not None:
            ax.hlines(row, *interval, color=colour, linewidth=2.5, zorder=3)
    ax.plot(values.mean(axis=0), rows, "o", color=colour, zorder=3, clip_on=False)
    ax.set_yticks(rows, names)
    ax.set(ylabel="System", ylim=(len(rows) - 0.5, -0.5))
    ax.grid(axis="x", alpha=0.3)


def ranking_heights_in(ranking: "Ranking") -> list[float]:
    """Return a height for each panel, in inches, that leaves room for the label of each row."""
    n_clips, n_systems = ranking.distances.shape
    n_text_rows = n_clips if n_clips <= _MAX_NAMED_CLIPS else 16  # Without names, a fixed height.
    means_in, heat_map_in = 1.2 + 0.4 * n_systems, 1.8 + 0.17 * n_text_rows
    return [means_in, means_in, heat_map_in] if ranking.listeners else [means_in, heat_map_in]


def plot_spectrum_change(
    ax: Axes,
    frequencies_hz: NDArray[np.floating],
    change_db: NDArray[np.floating],
    largest_db: float,
) -> None:
    """Draw each band's change in level, on an axis that reaches ``largest_db`` up and down."""
    edges_hz = _style.frequency_edges(frequencies_hz)
    ax.stairs(change_db.clip(min=0), edges_hz, fill=True, color=_style.VERMILION, label="Added")
    ax.stairs(change_db.clip(max=0), edges_hz, fill=True, color=_style.BLUE, label="Lost")
    ax.axhline(0, color="black", linewidth=0.8)
    _style.set_frequency_axis(ax, "x")
    if largest_db > _LINEAR_RANGE_DB:
        ax.set_yscale("symlog", linthresh=_LINEAR_RANGE_DB, linscale=0.5)
        ax.set_yticks(_CHANGE_TICKS_DB, [f"{tick:+}" if tick else "0" for tick in _CHANGE_TICKS_DB])
    limit_db = 1.2 * max(largest_db, _LINEAR_RANGE_DB)
    ax.set(xlim=edges_hz[[0, -1]], ylim=(-limit_db, limit_db), ylabel="Mean change (dB)")
    ax.grid(alpha=0.3)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)
