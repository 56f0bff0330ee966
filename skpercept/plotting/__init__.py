"""Figures, as scikit-learn style displays. They need the ``plot`` extra and never call ``show``."""

# ruff: noqa: E402
from skpercept._utils import require

require("matplotlib", extra="plot")

from skpercept.plotting._agreement import AgreementDisplay, RatingsDisplay, height_in
from skpercept.plotting._comparison import ComparisonDisplay
from skpercept.plotting._correlations import CorrelationsDisplay
from skpercept.plotting._hearing import GainCurvesDisplay, PreprocessingDisplay
from skpercept.plotting._learned import MatrixDisplay, ParametricBMDisplay, TrainingCurvesDisplay
from skpercept.plotting._ranking import RankingDisplay, evenly, heights_in, plot_added_and_lost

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
