"""A figure of each metric's correlations with the listeners in an evaluation."""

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
    """Each metric's Pearson, Spearman and Kendall correlations, with their 95% intervals.

    If the evaluation has a noise ceiling, a dashed line marks it. That is the highest Pearson's r
    that a metric can be expected to reach, given how much the listeners disagree.

    Parameters
    ----------
    evaluation : Evaluation
        A result of ``skpercept.evaluation.evaluate``.

    Attributes
    ----------
    figure_ : matplotlib.figure.Figure
        The figure that holds the panels.
    axes_ : list of 3 Axes
        Pearson's r, Spearman's rho and Kendall's tau.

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
        """Draw the correlations of an evaluation.

        Parameters
        ----------
        evaluation : Evaluation
            A result of ``skpercept.evaluation.evaluate``.
        ax : Axes or list of 3 Axes, default=None
            One axes to divide, or one for each panel. ``None`` makes a new figure.

        Returns
        -------
        CorrelationsDisplay
            The display, already drawn.
        """
        return cls(evaluation).plot(ax=ax)

    def plot(self, *, ax: AxesLike = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : Axes or list of 3 Axes, default=None
            One axes to divide, or one for each panel. ``None`` makes a new figure.

        Returns
        -------
        CorrelationsDisplay
            This display.
        """
        results = self.evaluation.results
        rows = range(len(results))
        size_in = 11, 1.3 + 0.3 * len(results)
        self.figure_, self.axes_ = _style.make_panels(ax, 1, 3, size_in=size_in)
        first = self.axes_[0]
        for panel, (field, label) in zip(self.axes_, _LABELS.items(), strict=True):
            estimates = [getattr(result, field) for result in results.values()]
            values, lows, highs = zip(*estimates, strict=True)
            panel.hlines(rows, lows, highs, color=_style.BLUE)
            panel.plot(values, rows, "o", color=_style.BLUE)
            panel.set_xlim(min(0, panel.get_xlim()[0]), 1.02)
            panel.set(xlabel=label, ylim=(len(results) - 0.5, -0.5), yticks=[])
            panel.grid(axis="x", alpha=0.3)
            # The metrics are named once in each figure.
            if panel is first or panel.figure is not first.figure:
                panel.set_yticks(rows, [_style.as_label(name, max_length=24) for name in results])
                panel.set_ylabel("Metric")
        if (ceiling := self.evaluation.ceiling) is not None:
            first.axvline(ceiling.pearson, color=_style.VERMILION, linestyle="--")
            first.set_title("Dashed: a perfect metric", loc="right", fontsize="small")
        return self
