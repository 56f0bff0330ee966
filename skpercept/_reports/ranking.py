"""The report of a ranking.

A ranking keeps only distances, so the report has to read the audio of the pairs that it draws or
plays. It reads each of them once, and their number is limited, however many pairs were ranked.
"""

import os
import warnings
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skpercept._reports.page import Drawing, drawing, new_axes, write_page
from skpercept._reports.players import Player, Players, align_and_compare
from skpercept._utils import message_of
from skpercept.comparison import Comparison, Moment
from skpercept.plotting import (
    RankingDisplay,
    evenly_spaced_indices,
    plot_added_and_lost,
    ranking_heights_in,
)

if TYPE_CHECKING:
    from skpercept.ranking import Ranking

# Limits on the size of the page, and on the time that it takes to write.
_MAX_SYSTEM_SECTIONS = 20
_MAX_CARDS = 24
_MAX_CARDS_PER_SYSTEM = 3
_MAX_SPECTRUM_CLIPS = 24
_MAX_LISTED_CLIPS = 200

# Both of these are measured down from the highest level of any band and frame of the reference.
# Levels below the floor are raised to it, so that changes in near silence do not count.
_LEVEL_FLOOR_DB = 60.0
_LEVEL_MATCHING_RANGE_DB = 30.0

# The axis of the spectra reaches at least this far, so that a negligible change looks small.
_MIN_SPECTRUM_RANGE_DB = 0.5
_SPECTRUM_HEIGHT_IN = 2.5


class _Card(NamedTuple):
    """One of a system's worst clips, with a player for its worst moment."""

    clip: str
    distance: float
    moment: Moment
    player: Player


def write_ranking(path: str | os.PathLike[str], ranking: "Ranking", *, title: str) -> None:
    """Write the report. It opens with the verdict and the table that the terminal shows."""
    sections = _SystemSections(ranking)
    worst_first = np.argsort(-ranking.distances.mean(axis=1), kind="stable")
    clip_rows = [
        [ranking.clips[clip], *(f"{distance:#.4g}" for distance in ranking.distances[clip])]
        for clip in worst_first[:_MAX_LISTED_CLIPS]
    ]
    write_page(
        path,
        "ranking.html",
        title=title,
        players=sections.players,
        ranking=ranking,
        overview=_draw_overview(ranking) if ranking.clips else [],
        clip_rows=clip_rows,
        n_spectrum_clips=len(sections.spectrum_clips),
        level_floor_db=_LEVEL_FLOOR_DB,
        spectra=sections.draw_spectra(),
        cards=sections.cards,
    )


def _draw_overview(ranking: "Ranking") -> list[Drawing]:
    axes = [new_axes(height_in) for height_in in ranking_heights_in(ranking)]
    RankingDisplay.from_ranking(ranking, ax=axes)
    return [drawing(ax, ax.get_title()) for ax in axes]


class _SystemSections:
    """Reads the audio for each system's section: its spectrum of changes, and its cards."""

    def __init__(self, ranking: "Ranking") -> None:
        n_systems = min(len(ranking.systems), _MAX_SYSTEM_SECTIONS) if ranking.clips else 0
        n_cards_per_system = min(_MAX_CARDS_PER_SYSTEM, _MAX_CARDS // max(n_systems, 1))
        self._ranking = ranking
        self.players = Players(n_systems * n_cards_per_system)
        self.cards: list[list[_Card]] = [[] for _ in range(n_systems)]
        self.spectrum_clips = evenly_spaced_indices(len(ranking.clips), _MAX_SPECTRUM_CLIPS)
        self._changes_db: dict[int, list[NDArray[np.floating]]] = {}

        # Every system gets its first card before any gets a second, in case the page's space for
        # audio runs out.
        worst_first = np.argsort(-ranking.distances[:, :n_systems], axis=0, kind="stable")
        card_clips = worst_first[:n_cards_per_system]
        for clip_of_each_system in card_clips:
            for system, clip in enumerate(clip_of_each_system):
                self._read_pair(clip, system, make_card=True)
        # The other pairs go clip by clip, because the scorer keeps its last reference.
        for clip in self.spectrum_clips:
            for system in range(n_systems):
                if clip not in card_clips[:, system]:
                    self._read_pair(clip, system, make_card=False)

    def _read_pair(self, clip: int, system: int, *, make_card: bool) -> None:
        """Take all that the report needs from a pair. Its samples and frames are not kept."""
        ranking, scorer = self._ranking, self._ranking.scorer
        try:
            pair, comparison = align_and_compare(scorer, *ranking.pairs[clip][system])
        except (ValueError, OSError) as error:
            warnings.warn(message_of(error).prefixed("The report leaves out a pair"), stacklevel=2)
            return
        if clip in self.spectrum_clips:
            changes_db = added_and_lost_db(comparison, match_level=scorer.recipe.match_level)
            self._changes_db.setdefault(system, []).append(changes_db)
            self._frequencies_hz = comparison.frequencies_hz
        if make_card and comparison.worst_moments:
            moment = comparison.worst_moments[0]
            player = self.players.add_aligned(scorer, pair, around_s=moment.time_s)
            card = _Card(ranking.clips[clip], comparison.distance, moment, player)
            self.cards[system].append(card)

    def draw_spectra(self) -> dict[int, Drawing]:
        """Draw the sound that each system adds and loses, by frequency, all on the same scale."""
        means_db = {system: np.mean(each, axis=0) for system, each in self._changes_db.items()}
        largest_db = max((np.abs(mean_db).max() for mean_db in means_db.values()), default=0)
        limit_db = 1.1 * max(largest_db, _MIN_SPECTRUM_RANGE_DB)
        drawings = {}
        for system, mean_db in means_db.items():
            ax = new_axes(_SPECTRUM_HEIGHT_IN)
            plot_added_and_lost(ax, self._frequencies_hz, mean_db, limit_db)
            name = self._ranking.systems[system].name
            drawings[system] = drawing(ax, f"The sound that {name} adds and loses, by frequency")
        return drawings


def added_and_lost_db(comparison: Comparison, *, match_level: bool) -> NDArray[np.floating]:
    """Return each band's mean rise in level and its mean fall, as ``(2, n_bands)``.

    A fall is negative. Both means are over all frames, so a frame in which the level falls counts
    as a rise of 0 dB. With ``match_level``, the overall difference in level is removed first.
    """
    reference_db, test_db = comparison.reference_db, comparison.test_db
    if match_level and comparison.level_db is not None:
        # With the median, one loud added tone does not make every other band seem to lose level.
        is_loud = reference_db >= reference_db.max() - _LEVEL_MATCHING_RANGE_DB
        test_db = test_db - np.median(test_db[is_loud] - reference_db[is_loud])
    floor_db = reference_db.max() - _LEVEL_FLOOR_DB
    change_db = np.maximum(test_db, floor_db) - np.maximum(reference_db, floor_db)
    return np.stack([change_db.clip(min=0).mean(axis=0), change_db.clip(max=0).mean(axis=0)])
