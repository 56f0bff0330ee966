"""A ranking: the systems' means, each clip by system, and the sound that a system adds or loses."""

from typing import TYPE_CHECKING, Self

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from skpercept.plotting import _style
from skpercept.plotting._style import AxesLike

if TYPE_CHECKING:
    from skpercept.ranking import Ranking

_MOST_NAMED_CLIPS = 40
_MOST_ROWS = 400
_MOST_DOTS = 200


class RankingDisplay:
    """Each system's mean distance with its 95% interval, and each clip's distance by system.

    Parameters
    ----------
    ranking : Ranking
        A result of ``skpercept.rank``, with at least one clip.

    Attributes
    ----------
    figure_ : Figure
    axes_ : list of 2 Axes
    """

    def __init__(self, ranking: "Ranking") -> None:
        self.ranking = ranking

    @classmethod
    def from_ranking(cls, ranking: "Ranking", *, ax: AxesLike = None) -> Self:
        """Draw a result of ``rank``."""
        return cls(ranking).plot(ax=ax)

    def plot(self, *, ax: AxesLike = None) -> Self:
        """Draw on ``ax``, or on a new figure."""
        if not self.ranking.clips:
            raise ValueError("The systems have no clip in common, so there is nothing to draw.")
        size_in = 11, max(heights_in(self.ranking))
        self.figure_, self.axes_ = _style.panels(ax, 1, 2, size_in=size_in)
        names = [_style.literal(system.name, max_length=22) for system in self.ranking.systems]
        # The worst clips first; of very many, an even sample.
        order = np.argsort(-self.ranking.distances.mean(axis=1), kind="stable")
        self._means(self.axes_[0], names, order[evenly(len(order), _MOST_DOTS)])
        self._clips(self.axes_[1], names, order[evenly(len(order), _MOST_ROWS)])
        return self

    def _means(self, ax: Axes, names: list[str], clips: NDArray[np.intp]) -> None:
        distances = self.ranking.distances
        rows = np.arange(len(names))
        offsets = np.random.default_rng(0).uniform(-0.22, 0.22, (len(clips), 1))
        dots = distances[clips].ravel(), (rows + offsets).ravel()
        ax.plot(*dots, ".", color=_style.GREY, alpha=0.45, markeredgewidth=0, rasterized=True)
        for row, system in enumerate(self.ranking.systems):
            if system.interval is not None:
                ax.hlines(row, *system.interval, color=_style.BLUE, linewidth=2.5, zorder=3)
        ax.plot(distances.mean(axis=0), rows, "o", color=_style.BLUE, zorder=3)
        ax.set_yticks(rows, names)
        ax.set(xlabel="Distance (lower is better)", xlim=(0, None), ylim=(len(rows) - 0.5, -0.5))
        ax.set_ylabel("System")
        ax.set_title("Mean and 95% interval; dots are clips", fontsize="medium")
        ax.grid(axis="x", alpha=0.3)

    def _clips(self, ax: Axes, names: list[str], clips: NDArray[np.intp]) -> None:
        shown, n_clips = self.ranking.distances[clips], len(self.ranking.clips)
        image = ax.imshow(
            shown,
            _style.SEQUENTIAL,
            aspect="auto",
            interpolation="nearest",
            vmin=0,
            vmax=shown.max() or 1,
        )
        ax.figure.colorbar(image, ax=ax, label="Distance", aspect=30)
        ax.set_xticks(range(len(names)), names, rotation=40, ha="right", rotation_mode="anchor")
        if n_clips <= _MOST_NAMED_CLIPS:
            labels = [_style.literal(self.ranking.clips[clip], max_length=22) for clip in clips]
            ax.set_yticks(range(n_clips), labels, fontsize="small")
            ax.set_ylabel("Clip")
        else:
            sample = f"{len(clips)} of " * (len(clips) < n_clips)
            ax.set(yticks=[], ylabel=f"{sample}{n_clips} clips, the worst at the top")
        ax.set_xlabel("System")
        ax.set_title("Each clip by system", fontsize="medium")


def heights_in(ranking: "Ranking") -> tuple[float, float]:
    """The heights that suit the two panels."""
    n_clips, n_systems = ranking.distances.shape
    return 1.2 + 0.4 * n_systems, 1.8 + 0.17 * (n_clips if n_clips <= _MOST_NAMED_CLIPS else 16)


def evenly(n_items: int, most: int) -> NDArray[np.intp]:
    """Up to ``most`` positions, spread from the first to the last."""
    return np.linspace(0, n_items - 1, min(n_items, most)).round().astype(np.intp)


def plot_added_and_lost(
    ax: Axes,
    frequencies_hz: NDArray[np.floating],
    changes_db: NDArray[np.floating],
    limit_db: float,
) -> None:
    """Fill a system's mean gain by band above the axis, and its mean loss below."""
    for change_db, colour, label in zip(
        changes_db, (_style.VERMILION, _style.BLUE), ("Added", "Lost"), strict=True
    ):
        ax.fill_between(frequencies_hz, change_db, color=colour, linewidth=0, label=label)
    ax.axhline(0, color="black", linewidth=0.8)
    _style.frequency_axis(ax, "x")
    ax.set(xlim=frequencies_hz[[0, -1]], ylim=(-limit_db, limit_db), ylabel="Mean change (dB)")
    ax.grid(alpha=0.3)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)
