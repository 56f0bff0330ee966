"""The page of an evaluation."""

import os
from itertools import zip_longest
from typing import TYPE_CHECKING

import numpy as np
from sklearn.pipeline import make_pipeline

from skpercept import plotting
from skpercept._reports.figures import Drawing, drawing, new_axes
from skpercept._reports.page import common_folder, write_page
from skpercept._reports.players import Player, Players
from skpercept.comparison import Scorer
from skpercept.plotting import height_in

if TYPE_CHECKING:
    from skpercept.evaluation import Audio, Evaluation, MetricResult, Miss, Table


def write_evaluation(
    path: str | os.PathLike[str],
    evaluation: "Evaluation",
    tables: "list[Table]",
    audio: "Audio | None",
    *,
    title: str,
) -> None:
    """Write the page, which opens with the tables that the terminal shows."""
    misses = {name: evaluation.worst_pairs(name) for name in evaluation.results}
    players, playing = _players(misses, audio) if audio and audio.pairs else (Players(0), {})
    write_page(
        path,
        "evaluation.html",
        title=title,
        players=players,
        evaluation=evaluation,
        tables=tables,
        misses=misses,
        playing=playing,
        folder=common_folder(name for pair in evaluation.pairs for name in pair),
        correlations=_correlations(evaluation),
        ratings=_ratings(evaluation),
        agreement={name: _agreement(evaluation, row) for name, row in evaluation.results.items()},
    )


def _players(
    misses: "dict[str, list[Miss]]", audio: "Audio"
) -> tuple[Players, dict[tuple[str, int], Player]]:
    """A player for each row and pair. Rows that hear alike share, and each row's worst go first."""
    scorers = dict.fromkeys(misses, Scorer(max_delay_s=audio.max_delay_s))
    for name, _, front_end, middle, metric in audio.candidates:
        try:
            scorers[name] = Scorer(make_pipeline(front_end, *middle, metric))
        except ValueError:  # It is unfitted or a user's own, so only its front end is known.
            options = {key: getattr(front_end, key) for key in ("align", "max_delay_s")}
            scorers[name] = Scorer("auditory" if front_end.follow_drift else "euclidean", **options)
    wanted: dict[tuple[object, ...], list[tuple[str, int]]] = {}
    for ranked in zip_longest(*misses.values()):
        for name, miss in zip(misses, ranked, strict=True):
            if miss is not None:
                recipe = scorers[name].recipe
                key = miss.pair, recipe.settings, recipe.match_level
                wanted.setdefault(key, []).append((name, miss.pair))
    players = Players(len(wanted))
    playing: dict[tuple[str, int], Player] = {}
    for places in wanted.values():
        name, pair = places[0]
        playing |= dict.fromkeys(places, players.add(scorers[name], *audio.pairs[pair]))
    return players, playing


def _ratings(evaluation: "Evaluation") -> list[Drawing]:
    if evaluation.conditions is None:
        return []
    ax = new_axes(height_in(len(set(evaluation.conditions))))
    plotting.RatingsDisplay.from_ratings(
        evaluation.target, evaluation.conditions, scale=evaluation.scale, ax=ax
    )
    return [drawing(ax, "The mean rating in each condition")]


def _correlations(evaluation: "Evaluation") -> list[Drawing]:
    names = "Pearson", "Spearman", "Kendall"
    axes = [new_axes(1.0 + 0.3 * len(evaluation.results), 3.6) for _ in names]
    plotting.CorrelationsDisplay.from_evaluation(evaluation, ax=axes)
    return [
        drawing(ax, f"Each metric's {name} correlation with the listeners")
        for ax, name in zip(axes, names, strict=True)
    ]


def _agreement(evaluation: "Evaluation", result: "MetricResult") -> list[Drawing]:
    scored = np.flatnonzero(~np.isnan(result.scores))
    conditions = evaluation.conditions and [evaluation.conditions[pair] for pair in scored]
    panels = {f"Ratings against the scores of {result.name}": new_axes(height_in(0))}
    if conditions:
        panels["Each condition's mean rating"] = new_axes(height_in(len(set(conditions))))
    plotting.AgreementDisplay.from_predictions(
        evaluation.target[scored],
        result.scores[scored],
        conditions=conditions,
        name=result.name,
        scale=evaluation.scale,
        ax=list(panels.values()),
    )
    return [drawing(ax, description) for description, ax in panels.items()]
