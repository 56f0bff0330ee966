"""The page of an evaluation."""

import os
from typing import TYPE_CHECKING

import numpy as np

from skpercept import plotting
from skpercept._reports.figures import Drawing, drawing, new_axes
from skpercept._reports.page import common_folder, write_page
from skpercept._reports.players import Players
from skpercept.plotting._agreement import height_in

if TYPE_CHECKING:
    from skpercept.evaluation import Evaluation, MetricResult
    from skpercept.evaluation._summary import Table


def write_evaluation(
    path: str | os.PathLike[str], evaluation: "Evaluation", tables: "list[Table]", *, title: str
) -> None:
    """Write the page, which opens with the tables that the terminal shows."""
    write_page(
        path,
        "evaluation.html",
        title=title,
        players=Players(0),
        evaluation=evaluation,
        tables=tables,
        folder=common_folder(name for pair in evaluation.pairs for name in pair),
        correlations=_correlations(evaluation),
        agreement={name: _agreement(evaluation, row) for name, row in evaluation.results.items()},
    )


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
        ax=list(panels.values()),
    )
    return [drawing(ax, description) for description, ax in panels.items()]
