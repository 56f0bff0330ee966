"""The report of a ranking.

A ranking keeps only distances, so the report has to read the audio of the pairs that it draws or
plays. It reads each of them once, and their number is limited, however many pairs were ranked.
"""

import os
import warnings
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skpercept._reports.page import Drawing, drawing, new_axes, write_page
from skpercept._reports.players import Player, Players, align_and_compare
from skpercept._utils import message_of, printable
from skpercept.audio import is_pipe
from skpercept.comparison import Comparison, MixtureScorer, Moment
from skpercept.plotting import (
    RankingDisplay,
    evenly_spaced_indices,
    plot_spectrum_change,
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

# These three are measured down from the reference's strongest band. A band counts as empty if it is
# this low in both clips, which is about the noise floor of 16-bit audio.
_EMPTY_BAND_DB = 80.0
# Lower levels are raised to this floor, so that digital silence does not give an endless change.
_LEVEL_FLOOR_DB = 120.0
# The gain of a test is taken from the bands within this range.
_GAIN_RANGE_DB = 30.0
# Bands whose changes of level are this close count as having the same gain.
_SAME_GAIN_DB = 1.0
_SPECTRUM_HEIGHT_IN = 2.8


class _Card(NamedTuple):
    """One of a system's worst clips, with a player for its worst moment."""

    clip: str
    distance: float
    cause_in_words: str | None
    finding_kinds: list[str]
    moment: Moment
    player: Player


def write_ranking(
    path: str | os.PathLike[str], ranking: "Ranking", *, title: str, command: str | None
) -> None:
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
        command=command,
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
        self._changes_db: dict[int, list[NDArray[np.float64]]] = {}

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
        paths = ranking.pairs[clip][system]
        members = ranking.mixtures.get(paths, [paths])
        try:
            for path in chain(*members):
                if is_pipe(path):  # Opening it again would wait for ever.
                    raise ValueError(f"{path} is a pipe, and cannot be read again.")
            if isinstance(scorer, MixtureScorer):
                references, estimates = zip(*members, strict=True)
                pair, comparison, test_gain = scorer.compare_source(
                    references, estimates, members.index(paths)
                )
            else:
                pair, comparison = align_and_compare(scorer, *paths)
                test_gain = 1.0
        except (ValueError, OSError) as error:
            warnings.warn(message_of(error).prefixed("The report leaves out a pair"), stacklevel=2)
            return
        # A silent source has no spectrum that could change.
        is_silent_source = paths in ranking.mixtures and comparison.level_db is None
        if clip in self.spectrum_clips and not is_silent_source:
            change_db = spectrum_change_db(comparison, match_level=scorer.recipe.match_level)
            self._changes_db.setdefault(system, []).append(change_db)
            self._frequencies_hz = comparison.frequencies_hz
        if make_card and comparison.worst_moments:
            moment = comparison.worst_moments[0]
            player = self.players.add_aligned(
                scorer, pair, around_s=moment.time_s, test_gain=test_gain
            )
            kinds = sorted({finding.kind for finding in comparison.findings})
            name, cause = ranking.clips[clip], comparison.cause_in_words
            if paths in ranking.mixtures:
                name += f" ({printable('/'.join(Path(paths[0]).parts[-2:]))})"
            self.cards[system].append(
                _Card(name, comparison.distance, cause, kinds, moment, player)
            )

    def draw_spectra(self) -> dict[int, Drawing]:
        """Draw each system's change of the long-term spectrum, all on the same scale."""
        # Each band's mean is over the clips that have sound in it. Otherwise a clip with no treble
        # would hide a part of the treble that the others lose.
        changes_db = {
            system: np.ma.masked_invalid(by_clip).mean(axis=0).filled(0)
            for system, by_clip in self._changes_db.items()
        }
        largest_db = np.abs(list(changes_db.values())).max(initial=0)
        drawings = {}
        for system, change_db in changes_db.items():
            ax = new_axes(_SPECTRUM_HEIGHT_IN)
            plot_spectrum_change(ax, self._frequencies_hz, change_db, largest_db)
            name = self._ranking.systems[system].name
            drawings[system] = drawing(ax, f"The sound that {name} adds and loses, by frequency")
        return drawings


def spectrum_change_db(comparison: Comparison, *, match_level: bool) -> NDArray[np.float64]:
    """Return the test's long-term level minus the reference's in each band, or NaN if it is empty.

    With ``match_level``, the test's gain is removed. That is the change of level which most of the
    strong bands share. A total or a median would not do: a loud added tone, or a filter that
    removes most bands, would then make the untouched bands seem changed.
    """
    reference_db, test_db = (
        10 * np.log10(np.mean(10 ** (levels_db.astype(float) / 10), axis=0))
        for levels_db in (comparison.reference_db, comparison.test_db)
    )
    top_db = reference_db.max()
    if match_level and comparison.level_db is not None:
        changes_db = (test_db - reference_db)[reference_db >= top_db - _GAIN_RANGE_DB]
        is_same = np.abs(changes_db[:, None] - changes_db) <= _SAME_GAIN_DB
        test_db -= np.median(changes_db[is_same[is_same.sum(axis=1).argmax()]])
    floor_db = top_db - _LEVEL_FLOOR_DB
    change_db = np.maximum(test_db, floor_db) - np.maximum(reference_db, floor_db)
    return np.where(np.maximum(reference_db, test_db) < top_db - _EMPTY_BAND_DB, np.nan, change_db)
