"""An evaluation's tables as cells of text, which the terminal and the report share."""

import math
from typing import TYPE_CHECKING, NamedTuple

from skpercept._utils import plain_table
from skpercept.evaluation._bootstrap import MIN_CLIPS, Difference, Estimate
from skpercept.evaluation._checks import MIN_PAIRS

if TYPE_CHECKING:
    from skpercept.evaluation._results import Evaluation

_BASES = {
    "as shipped": "not fitted to this table, but in-sample on the public tests it was tuned on",
    "as fitted": "used as it is, so in-sample if it was trained on these clips",
    "cross-validated": "each pair's distance comes from a model that was trained without its clip",
}


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    notes: list[str]


def tables(evaluation: "Evaluation") -> list[Table]:
    """Each metric's agreement and, where they apply, the comparison and the systems' means."""
    found = [_agreement(evaluation)]
    if len(evaluation.results) > 1:
        found.append(_comparison(evaluation))
    named = [name for name in evaluation.conditions or () if name]
    if MIN_PAIRS <= len(set(named)) < len(named):
        found.append(_systems(evaluation, len(set(named))))
    return found


def _agreement(evaluation: "Evaluation") -> Table:
    n_pairs, n_clips = len(evaluation.target), evaluation.n_clips
    results = evaluation.results.values()
    rows = [
        [
            result.name,
            *map(_with_interval, (result.pearson, result.spearman, result.kendall)),
            _number(result.rmse_linear * evaluation.scale_step, "#.3g"),
            _number(result.rmse_cubic * evaluation.scale_step, "#.3g"),
            result.basis
            + (f", {result.pinned_name}" if result.pinned_name else "")
            + (f", {result.n_pairs} pairs" if result.n_pairs < n_pairs else ""),
        ]
        for result in results
    ]
    notes = [
        "Brackets: 95% intervals from a bootstrap over clips."
        if n_clips >= MIN_CLIPS
        else f"No intervals: a bootstrap needs {MIN_CLIPS} clips.",
        _describe_ratings(evaluation),
        "RMSE: in points of that scale, after a monotone first-order (1) or third-order (3) map.",
    ]
    if n_hidden := len(evaluation.hidden_references):
        notes.append(
            f"Hidden references are left out: {n_hidden} of {n_pairs + n_hidden} pairs, whose "
            "test is the same audio as their reference."
        )
    if (ceiling := evaluation.ceiling) is not None:
        notes.append(
            f"Listener noise: a perfect metric would reach about r = {ceiling.pearson:.3f} "
            f"and RMSE {ceiling.rmse * evaluation.scale_step:#.3g}."
        )
    used = {result.basis for result in results}
    notes += [f"{basis.capitalize()}: {gloss}." for basis, gloss in _BASES.items() if basis in used]
    return Table(
        f"Agreement with listeners: {n_pairs} pairs, {n_clips} clip{'s' * (n_clips != 1)}",
        ["metric", "Pearson r", "Spearman rho", "Kendall tau", "RMSE 1", "RMSE 3", "basis"],
        rows,
        notes,
    )


def _describe_ratings(evaluation: "Evaluation") -> str:
    ratings = evaluation.on_scale(evaluation.target)
    scale = "on which larger is more different"
    if evaluation.scale is not None:
        scale = "from {:g} (worst) to {:g} (best)".format(*evaluation.scale)
    return f"Ratings: {ratings.min():.4g} to {ratings.max():.4g}, on a scale {scale}."


def _systems(evaluation: "Evaluation", n_systems: int) -> Table:
    rows = []
    for name in evaluation.results:
        n_scored, *values = evaluation.by_system(name)
        rows.append([name, *(_number(value, " .3f") for value in values), str(n_scored)])
    return Table(
        f"Agreement over the means of {n_systems} systems",
        ["metric", "Pearson r", "Spearman rho", "Kendall tau", "systems"],
        rows,
        ["A system is a condition of the table. With few systems, chance alone can give much."],
    )


def _comparison(evaluation: "Evaluation") -> Table:
    rows = []
    for name in evaluation.results:
        if name != evaluation.baseline:
            rows.append([name])
            for gain in evaluation.compare(name):
                rows[-1] += [_with_interval(gain, sign="+"), _number(gain.p_value, ".3f")]
    return Table(
        f"Each metric minus {evaluation.baseline}, on the same resamples",
        ["metric", "Pearson r", "p", "Spearman rho", "p", "Kendall tau", "p"],
        rows,
        [
            "Positive is better than the baseline. p is two-sided, and uncorrected for many rows.",
            "With few clips the resampling puts a floor under p, so read a small one as 'at most'.",
        ],
    )


def _number(value: float, form: str) -> str:
    return "-" if math.isnan(value) else format(value, form)


def _with_interval(estimate: Estimate | Difference, *, sign: str = " ") -> str:
    value = _number(estimate.value, f"{sign}.3f")
    if math.isnan(estimate.low):
        return value
    return f"{value} [{estimate.low:.2f}, {estimate.high:.2f}]"


def as_plain_text(evaluation: "Evaluation") -> str:
    """The tables, for a terminal."""
    return "\n\n".join(
        plain_table(table.title, [table.header, *table.rows], table.notes)
        for table in tables(evaluation)
    )
