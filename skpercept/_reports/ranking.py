"""The page of a ranking. It reads a bounded number of pairs again, however many were scored."""

import os
import warnings
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skpercept._reports.figures import Drawing, drawing, new_axes
from skpercept._reports.page import write_page
from skpercept._reports.players import Player, Players
from skpercept.comparison import Comparison, Moment
from skpercept.exceptions import AudioWarning
from skpercept.plotting import RankingDisplay, evenly, heights_in, plot_added_and_lost

if TYPE_CHECKING:
    from skpercept.ranking import Ranking

_MOST_SYSTEMS = 20
_MOST_MOMENTS, _MOMENTS_EACH = 24, 3
_MOST_SPECTRUM_CLIPS = 24
_MOST_LISTED_CLIPS = 200
_RANGE_DB = 60.0  # Below the reference's loudest band by more than this, a change is not shown.


class _Card(NamedTuple):
    clip: str
    distance: float
    moment: Moment
    player: Player


def write_ranking(path: str | os.PathLike[str], ranking: "Ranking", *, title: str) -> None:
    """Write the page, which opens with what the terminal shows."""
    n_systems = min(len(ranking.systems), _MOST_SYSTEMS) if ranking.clips else 0
    n_each = min(_MOMENTS_EACH, _MOST_MOMENTS // max(n_systems, 1))
    players = Players(n_systems * n_each)
    sample = evenly(len(ranking.clips), _MOST_SPECTRUM_CLIPS)
    order = np.argsort(-ranking.distances.mean(axis=1), kind="stable")[:_MOST_LISTED_CLIPS]
    write_page(
        path,
        "ranking.html",
        title=title,
        players=players,
        ranking=ranking,
        overview=_overview(ranking) if ranking.clips else [],
        clip_rows=[
            [ranking.clips[clip], *(f"{each:#.4g}" for each in ranking.distances[clip])]
            for clip in order
        ],
        n_sampled=len(sample),
        spectra=_spectra(ranking, n_systems, sample),
        cards=_cards(ranking, n_systems, n_each, players),
    )


def _overview(ranking: "Ranking") -> list[Drawing]:
    axes = [new_axes(height_in) for height_in in heights_in(ranking)]
    RankingDisplay.from_ranking(ranking, ax=axes)
    return [drawing(ax, ax.get_title()) for ax in axes]


def _compare(ranking: "Ranking", clip: int, system: int) -> Comparison | None:
    try:
        with warnings.catch_warnings(action="ignore", category=AudioWarning):  # Scoring gave them.
            return ranking.scorer.compare(*ranking.pairs[clip][system])
    except (ValueError, OSError) as error:
        warnings.warn(f"The report leaves out a pair: {error}", stacklevel=2)
        return None


def _spectra(ranking: "Ranking", n_systems: int, clips: NDArray[np.intp]) -> dict[int, Drawing]:
    """Where in frequency each system adds and loses sound, all on one scale."""
    changes: dict[int, list[NDArray[np.floating]]] = {}
    for clip in clips:
        for system in range(n_systems):
            if (result := _compare(ranking, clip, system)) is not None:
                change_db = added_and_lost_db(result, match_level=ranking.scorer.recipe.match_level)
                changes.setdefault(system, []).append(change_db)
                frequencies_hz = result.frequencies_hz
    means = {system: np.mean(each, axis=0) for system, each in changes.items()}
    limit_db = 1.1 * max([0.5, *(np.abs(mean).max() for mean in means.values())])
    drawings = {}
    for system, mean in means.items():
        plot_added_and_lost(ax := new_axes(2.5), frequencies_hz, mean, limit_db)
        name = ranking.systems[system].name
        drawings[system] = drawing(ax, f"The sound that {name} adds and loses, by frequency")
    return drawings


def added_and_lost_db(result: Comparison, *, match_level: bool) -> NDArray[np.floating]:
    """``(2, n_bands)``: each band's mean rise in level, and its mean fall as a negative number."""
    reference, test = result.reference_db, result.test_db
    if match_level and result.level_db is not None:
        # By the median, so that one added tone does not make every other band seem lost.
        loud = reference >= reference.max() - _RANGE_DB / 2
        test = test - np.median(test[loud] - reference[loud])
    floor_db = reference.max() - _RANGE_DB
    change = np.maximum(test, floor_db) - np.maximum(reference, floor_db)
    return np.stack([change.clip(min=0).mean(axis=0), change.clip(max=0).mean(axis=0)])


def _cards(ranking: "Ranking", n_systems: int, n_each: int, players: Players) -> list[list[_Card]]:
    """The worst moment of each system's worst clips. Each gets one before any gets a second."""
    cards: list[list[_Card]] = [[] for _ in range(n_systems)]
    for clips in np.argsort(-ranking.distances[:, :n_systems], axis=0, kind="stable")[:n_each]:
        for system, clip in enumerate(clips):
            result = _compare(ranking, clip, system)
            if result is not None and result.worst_moments:
                moment, pair = result.worst_moments[0], ranking.pairs[clip][system]
                player = players.add(ranking.scorer, *pair, around_s=moment.time_s)
                cards[system].append(_Card(ranking.clips[clip], result.distance, moment, player))
    return cards
