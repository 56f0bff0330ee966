"""Figures of a ranking: the systems' distances, and the sound that a system adds or loses."""

from typing import TYPE_CHECKING, Self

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
            One axes to divide, or one for each panel. None makes a new figure.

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
            One axes to divide, or one for each panel. None makes a new figure.

        Returns
        -------
        RankingDisplay
            This display.
        """
        ranking = self.ranking
        if not ranking.clips:
            raise ValueError("The systems have no clip in common, so there is nothing to draw.")
        size_in = 11, max(ranking_heights_in(ranking))
        self.figure_, self.axes_ = _style.make_panels(ax, 1, 2, size_in=size_in)
        names = [
            _style.as_label(system.name, max_length=_MAX_NAME_LENGTH) for system in ranking.systems
        ]
        worst_first = np.argsort(-ranking.distances.mean(axis=1), kind="stable")
        dots = _style.evenly_spaced_indices(len(worst_first), _MAX_DOTS_PER_SYSTEM)
        rows = _style.evenly_spaced_indices(len(worst_first), _MAX_HEAT_MAP_CLIPS)
        self._draw_means(self.axes_[0], names, worst_first[dots])
        self._draw_heat_map(self.axes_[1], names, worst_first[rows])
        return self

    def _draw_means(self, ax: Axes, names: list[str], clips: NDArray[np.intp]) -> None:
        distances = self.ranking.distances
        rows = np.arange(len(names))
        jitter = np.random.default_rng(0).uniform(-_JITTER_ROWS, _JITTER_ROWS, (len(clips), 1))
        dots = distances[clips].ravel(), (rows + jitter).ravel()
        ax.plot(*dots, ".", color=_style.GREY, alpha=0.45, markeredgewidth=0, rasterized=True)
        for row, system in enumerate(self.ranking.systems):
            if system.interval is not None:
                ax.hlines(row, *system.interval, color=_style.BLUE, linewidth=2.5, zorder=3)
        ax.plot(distances.mean(axis=0), rows, "o", color=_style.BLUE, zorder=3)
        ax.set_yticks(rows, names)
        ax.set(xlabel="Distance (lower is better)", xlim=(0, None), ylim=(len(rows) - 0.5, -0.5))
        ax.set_ylabel("System")
        ax.set_title("Mean and 95% interval; grey dots are clips", fontsize="medium")
        ax.grid(axis="x", alpha=0.3)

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
        ax.figure.colorbar(image, ax=ax, label="Distance", aspect=30)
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


def ranking_heights_in(ranking: "Ranking") -> tuple[float, float]:
    """Return heights for the two panels, in inches, that leave room for the label of each row."""
    n_clips, n_systems = ranking.distances.shape
    n_text_rows = n_clips if n_clips <= _MAX_NAMED_CLIPS else 16  # Without names, a fixed height.
    return 1.2 + 0.4 * n_systems, 1.8 + 0.17 * n_text_rows


def plot_added_and_lost(
    ax: Axes,
    frequencies_hz: NDArray[np.floating],
    changes_db: NDArray[np.floating],
    limit_db: float,
) -> None:
    """Draw each band's mean rise in level above the axis, and its mean fall below the axis."""
    added_db, lost_db = changes_db
    ax.fill_between(frequencies_hz, added_db, color=_style.VERMILION, linewidth=0, label="Added")
    ax.fill_between(frequencies_hz, lost_db, color=_style.BLUE, linewidth=0, label="Lost")
    ax.axhline(0, color="black", linewidth=0.8)
    _style.set_frequency_axis(ax, "x")
    ax.set(xlim=frequencies_hz[[0, -1]], ylim=(-limit_db, limit_db), ylabel="Mean change (dB)")
    ax.grid(alpha=0.3)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)
