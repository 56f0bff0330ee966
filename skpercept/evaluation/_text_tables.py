"""An evaluation's tables and their notes as text, for the terminal and for the report."""

import math
from typing import TYPE_CHECKING, NamedTuple

from skpercept._utils import plain_table
from skpercept.evaluation._bootstrap import MIN_CLIPS, Difference, Estimate
from skpercept.evaluation._checks import MIN_PAIRS

if TYPE_CHECKING:
    from skpercept.evaluation._results import Evaluation

_SIMPLE_METRICS_NOTE = (
    "The rows euclidean and bm are simple metrics that are shown for comparison: euclidean is the "
    "distance between the spectra of reference and test, and bm is that distance after a model of "
    "the basilar membrane in the inner ear."
)
_BASIS_NOTES = {
    "as shipped": (
        "As shipped: the metric was not fitted to this table. But if this is one of the public "
        "tests that it was tuned on, its figures are optimistic."
    ),
    "as fitted": (
        "As fitted: the model was not trained again. If it was trained on these clips, its "
        "figures are optimistic."
    ),
    "cross-validated": (
        "Cross-validated: each pair's distance comes from a model that was trained without that "
        "pair's clip."
    ),
}


class TextTable(NamedTuple):
    """A table whose cells are ready to show, with the notes that go below it."""

    title: str
    header: list[str]
    rows: list[list[str]]
    notes: list[str]


def text_tables(evaluation: "Evaluation") -> list[TextTable]:
    """Return the table of agreement and, where they apply, those of differences and of systems."""
    tables = [_agreement_table(evaluation)]
    if len(evaluation.results) > 1:
        tables.append(_differences_table(evaluation))
    if evaluation.conditions is None:
        return tables
    counted = evaluation.counted_pairs()
    conditions = [evaluation.conditions[pair] for pair in counted if evaluation.conditions[pair]]
    n_systems = len(set(conditions))
    # If each system has a single pair, its means would only repeat the first table.
    if MIN_PAIRS <= n_systems < len(conditions):
        tables.append(_systems_table(evaluation, n_systems))
    return tables


def as_plain_text(evaluation: "Evaluation") -> str:
    """Return any verdict on a refit, and then all the tables, as one text for a terminal."""
    tables = [
        plain_table(table.title, [table.header, *table.rows], table.notes)
        for table in text_tables(evaluation)
    ]
    return "\n\n".join(filter(None, [evaluation.refit_verdict, *tables]))


def describe_refit(spearman: float, gain: Difference) -> str:
    """Say whether a refit helped, from its Spearman correlation and the gain that it brought."""
    if math.isnan(gain.value):
        return "The refit cannot be judged, because the metric gives every pair the same score."
    change = (
        "on clips that it was not fitted to, Spearman's rho with the listeners went from "
        f"{spearman - gain.value:.3f} to {spearman:.3f}"
    )
    if math.isnan(gain.low):
        return f"There are too few clips to tell whether the refit helped: {change}."
    if gain.low > 0:
        conclusion = "The refit helped"
    elif gain.high < 0:
        conclusion = "The refit made the metric worse"
    elif gain.value > 0:
        conclusion = "It is not certain that the refit helped"
    else:
        conclusion = "The refit did not help"
    return (
        f"{conclusion}: {change} (a change of {gain.value:+z.3f}, with a 95% interval of "
        f"{gain.low:+z.3f} to {gain.high:+z.3f})."
    )


def _agreement_table(evaluation: "Evaluation") -> TextTable:
    n_pairs = len(evaluation.counted_pairs())
    rows = []
    for result in evaluation.results.values():
        basis = result.basis
        if result.pinned_name:
            basis += f", {result._name_with_settings or result.pinned_name}"
        if result.n_pairs < n_pairs:
            basis += f", {result.n_pairs} pairs"
        rows.append(
            [
                result.name,
                *map(_with_interval, (result.pearson, result.spearman, result.kendall)),
                _number(result.rmse_linear * evaluation.scale_step, "#.3g"),
                _number(result.rmse_cubic * evaluation.scale_step, "#.3g"),
                basis,
            ]
        )
    clips = "1 clip" if evaluation.n_clips == 1 else f"{evaluation.n_clips} clips"
    return TextTable(
        f"Agreement with listeners: {n_pairs} pairs, {clips}",
        ["metric", "Pearson r", "Spearman rho", "Kendall tau", "RMSE 1", "RMSE 3", "basis"],
        rows,
        _agreement_notes(evaluation),
    )


def _agreement_notes(evaluation: "Evaluation") -> list[str]:
    notes = []
    if n_hidden := len(evaluation.hidden_references):
        notes.append(
            f"Hidden references are left out: {n_hidden} of {len(evaluation.target)} pairs, "
            "whose test is the same audio as their reference."
        )
    untrained = {name for name, result in evaluation.results.items() if result.basis == "untrained"}
    if {"euclidean", "bm"} <= untrained:  # The user gets these two without asking for them.
        notes.append(_SIMPLE_METRICS_NOTE)
    notes.append("The three correlations are 1 for perfect agreement, and 0 for none.")
    if evaluation.n_clips >= MIN_CLIPS:
        notes.append(
            "The brackets hold 95% confidence intervals, which show how much a figure could "
            "change with other clips."
        )
    else:
        notes.append(
            f"There are no confidence intervals, because they need {MIN_CLIPS} or more clips."
        )

    ratings = evaluation.on_scale(evaluation.target[evaluation.counted_pairs()])
    scale = "on which larger is more different"
    if evaluation.scale is not None:
        worst, best = evaluation.scale
        scale = f"from {worst:g} (worst) to {best:g} (best)"
    notes += [
        f"The ratings range from {ratings.min():.4g} to {ratings.max():.4g}, on a scale {scale}.",
        "RMSE is the root-mean-square error on that scale, after the metric's scores are mapped to "
        "it by a straight line (RMSE 1) or a cubic curve (RMSE 3).",
    ]
    if (ceiling := evaluation.ceiling) is not None:
        notes.append(
            "Listener noise: because listeners disagree, even a perfect metric would reach only "
            f"about r = {ceiling.pearson:.3f} and RMSE {ceiling.rmse * evaluation.scale_step:#.3g}."
        )
    bases = {result.basis for result in evaluation.results.values()}
    return notes + [note for basis, note in _BASIS_NOTES.items() if basis in bases]


def _differences_table(evaluation: "Evaluation") -> TextTable:
    rows = []
    for name in evaluation.results:
        if name == evaluation.baseline:
            continue
        row = [name]
        for difference in evaluation.compare(name):
            row += [_with_interval(difference, sign="+"), _number(difference.p_value, ".3f")]
        rows.append(row)
    return TextTable(
        f"Each metric minus {evaluation.baseline}, on the same clips",
        ["metric", "Pearson r", "p", "Spearman rho", "p", "Kendall tau", "p"],
        rows,
        [
            "A positive difference means that the metric agrees with the listeners better than "
            f"{evaluation.baseline} does.",
            "A p-value below 0.05 means that chance is unlikely to explain the difference. The "
            "p-values are two-sided, and are not corrected for multiple comparisons.",
            "With few clips, the method (a bootstrap) cannot give a very small p-value, so the "
            "true one may be smaller than shown.",
        ],
    )


def _systems_table(evaluation: "Evaluation", n_systems: int) -> TextTable:
    rows = []
    for name in evaluation.results:
        n_scored, *correlations = evaluation.by_system(name)
        rows.append([name, *(_number(value, " .3f") for value in correlations), str(n_scored)])
    return TextTable(
        f"Agreement over the means of {n_systems} systems",
        ["metric", "Pearson r", "Spearman rho", "Kendall tau", "systems"],
        rows,
        [
            "Each condition in the ratings counts as one system.",
            "With only a few systems, a high correlation can occur by chance.",
        ],
    )


def _number(value: float, format_spec: str) -> str:
    return "-" if math.isnan(value) else format(value, format_spec)


def _with_interval(estimate: Estimate | Difference, *, sign: str = " ") -> str:
    value = _number(estimate.value, f"{sign}.3f")
    if math.isnan(estimate.low):
        return value
    return f"{value} [{estimate.low:.2f}, {estimate.high:.2f}]"
