"""The table of an evaluation, as a figure."""

from typing import TYPE_CHECKING, Self

from skpercept.plotting import _style
from skpercept.plotting._style import AxesLike

if TYPE_CHECKING:
    from skpercept.evaluation import Evaluation

_LABELS = {
    "pearson": "Pearson's $r$",
    "spearman": r"Spearman's $\rho$",
    "kendall": r"Kendall's $\tau$",
}


class CorrelationsDisplay:
    """Each metric's r, rho and tau with their 95% intervals, and the listener-noise ceiling.

    Parameters
    ----------
    evaluation : Evaluation
        A result of ``skpercept.evaluation.evaluate``.

    Attributes
    ----------
    figure_ : Figure
    axes_ : list of 3 Axes

    Examples
    --------
    >>> from skpercept.evaluation import evaluate
    >>> ratings = {"target": [10, 20, 50, 70]}
    >>> evaluation = evaluate(ratings, metrics=[], scores={"mine": [1, 3, 2, 4]})
    >>> len(CorrelationsDisplay.from_evaluation(evaluation).axes_)
    3
    """

    def __init__(self, evaluation: "Evaluation") -> None:
        self.evaluation = evaluation

    @classmethod
    def from_evaluation(cls, evaluation: "Evaluation", *, ax: AxesLike = None) -> Self:
        """Draw a result of ``evaluate``."""
        return cls(evaluation).plot(ax=ax)

    def plot(self, *, ax: AxesLike = None) -> Self:
        """Draw on ``ax``, or on a new figure."""
        results = self.evaluation.results
        rows = range(len(results))
        self.figure_, self.axes_ = _style.panels(ax, 1, 3, size_in=(11, 1.3 + 0.3 * len(results)))
        first = self.axes_[0]
        for panel, (field, label) in zip(self.axes_, _LABELS.items(), strict=True):
            values, lows, highs = zip(*(getattr(r, field) for r in results.values()), strict=True)
            panel.hlines(rows, lows, highs, color=_style.BLUE)
            panel.plot(values, rows, "o", color=_style.BLUE)
            panel.set_xlim(min(0, panel.get_xlim()[0]), 1.02)
            panel.set(xlabel=label, ylim=(len(results) - 0.5, -0.5), yticks=[])
            panel.grid(axis="x", alpha=0.3)
            if panel is first or panel.figure is not first.figure:
                panel.set_yticks(rows, [_style.literal(name, max_length=24) for name in results])
                panel.set_ylabel("Metric")
        if (ceiling := self.evaluation.ceiling) is not None:
            first.axvline(ceiling.pearson, color=_style.VERMILION, linestyle="--")
            first.set_title("Dashed: listener-noise ceiling", loc="right", fontsize="small")
        return self
