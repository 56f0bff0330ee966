"""The HTML report of an evaluation."""

import os
from itertools import zip_longest
from typing import TYPE_CHECKING

from sklearn.pipeline import make_pipeline

from skpercept import plotting
from skpercept._reports.page import Drawing, common_folder, drawing, new_axes, write_page
from skpercept._reports.players import Player, Players
from skpercept.comparison import Scorer
from skpercept.plotting import height_in

if TYPE_CHECKING:
    from skpercept.evaluation import Evaluation, MetricResult, Miss, ReportAudio, TextTable

# Each of the three correlation plots has this width, and a height that grows with its rows.
_CORRELATIONS_WIDTH_IN = 3.6
_CORRELATIONS_MARGIN_IN = 1.0
_CORRELATIONS_ROW_IN = 0.3


def write_evaluation(
    path: str | os.PathLike[str],
    evaluation: "Evaluation",
    tables: "list[TextTable]",
    audio: "ReportAudio | None",
    *,
    title: str,
) -> None:
    """Write the page: the tables that the terminal shows, and then a section for each metric."""
    misses = {name: evaluation.worst_pairs(name) for name in evaluation.results}
    players, player_of = _add_players(misses, audio) if audio and audio.pairs else (Players(0), {})
    write_page(
        path,
        "evaluation.html",
        title=title,
        players=players,
        evaluation=evaluation,
        tables=tables,
        misses=misses,
        player_of=player_of,
        folder=common_folder(name for pair in evaluation.pairs for name in pair),
        correlations=_draw_correlations(evaluation),
        ratings=_draw_ratings(evaluation),
        agreement={
            name: _draw_agreement(evaluation, result) for name, result in evaluation.results.items()
        },
    )


def _add_players(
    misses: "dict[str, list[Miss]]", audio: "ReportAudio"
) -> tuple[Players, dict[tuple[str, int], Player]]:
    """Return the page's audio, and the player for each metric's name and pair's index.

    Metrics that align and level a pair in the same way share a player. The page has a size limit,
    so every metric's worst pair is added first, then every metric's second worst, and so on.
    """
    # Other tools' scores come with no alignment, so their players use that of the default metric.
    scorers = dict.fromkeys(misses, Scorer(max_delay_s=audio.max_delay_s))
    for metric in audio.metrics:
        front_end = metric.front_end
        try:
            model = make_pipeline(front_end, *metric.middle_steps, metric.final_step)
            scorers[metric.name] = Scorer(model)
        except ValueError:
            # The final step is unfitted, or is not one of our metrics. Use the shipped metric
            # that aligns in the same way as this front end.
            similar = "auditory" if front_end.follow_drift else "euclidean"
            scorers[metric.name] = Scorer(
                similar, align=front_end.align, max_delay_s=front_end.max_delay_s
            )

    uses_by_excerpt: dict[tuple[object, ...], list[tuple[str, int]]] = {}
    for misses_of_equal_rank in zip_longest(*misses.values()):
        for name, miss in zip(misses, misses_of_equal_rank, strict=True):
            if miss is not None:
                recipe = scorers[name].recipe
                excerpt = miss.pair, recipe.settings, recipe.match_level
                uses_by_excerpt.setdefault(excerpt, []).append((name, miss.pair))

    players = Players(len(uses_by_excerpt))
    player_of: dict[tuple[str, int], Player] = {}
    for uses in uses_by_excerpt.values():
        name, pair = uses[0]
        player_of |= dict.fromkeys(uses, players.add(scorers[name], *audio.pairs[pair]))
    return players, player_of


def _draw_ratings(evaluation: "Evaluation") -> list[Drawing]:
    if evaluation.conditions is None:
        return []
    counted = evaluation.counted_pairs()
    conditions = [evaluation.conditions[pair] for pair in counted]
    ax = new_axes(height_in(len(set(conditions))))
    plotting.RatingsDisplay.from_ratings(
        evaluation.target[counted], conditions, scale=evaluation.scale, ax=ax
    )
    return [drawing(ax, "The mean rating in each condition")]


def _draw_correlations(evaluation: "Evaluation") -> list[Drawing]:
    names = "Pearson", "Spearman", "Kendall"
    plot_height_in = _CORRELATIONS_MARGIN_IN + _CORRELATIONS_ROW_IN * len(evaluation.results)
    axes = [new_axes(plot_height_in, _CORRELATIONS_WIDTH_IN) for _ in names]
    plotting.CorrelationsDisplay.from_evaluation(evaluation, ax=axes)
    return [
        drawing(ax, f"Each metric's {name} correlation with the listeners")
        for ax, name in zip(axes, names, strict=True)
    ]


def _draw_agreement(evaluation: "Evaluation", result: "MetricResult") -> list[Drawing]:
    scored = evaluation.counted_pairs(result.name)
    panels = {f"Ratings against the scores of {result.name}": new_axes(height_in(0))}
    conditions = None
    if evaluation.conditions:
        conditions = [evaluation.conditions[pair] for pair in scored]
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
