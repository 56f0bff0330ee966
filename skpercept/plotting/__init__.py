"""Figures, as display classes in the style of scikit-learn. They need the ``plot`` extra.

A ``from_...`` method draws the figure and returns the display, whose ``figure_`` can be saved or
changed. Nothing here calls ``show``.
"""

# ruff: noqa: E402
from skpercept._utils import require

require("matplotlib", extra="plot")

from skpercept.plotting._agreement import AgreementDisplay, RatingsDisplay, height_in
from skpercept.plotting._comparison import ComparisonDisplay
from skpercept.plotting._correlations import CorrelationsDisplay
from skpercept.plotting._hearing import GainCurvesDisplay, PreprocessingDisplay
from skpercept.plotting._learned import MatrixDisplay, ParametricBMDisplay, TrainingCurvesDisplay
from skpercept.plotting._ranking import RankingDisplay, plot_spectrum_change, ranking_heights_in
from skpercept.plotting._style import evenly_spaced_indices

__all__ = [
    "AgreementDisplay",
    "ComparisonDisplay",
    "CorrelationsDisplay",
    "GainCurvesDisplay",
    "MatrixDisplay",
    "ParametricBMDisplay",
    "PreprocessingDisplay",
    "RankingDisplay",
    "RatingsDisplay",
    "TrainingCurvesDisplay",
]
