"""Estimators that turn pairs of frames into distances, their named pipelines, and model files."""

from skpercept.metrics._auditory.estimator import AuditoryMetric
from skpercept.metrics._base import BaseMetric, check_ratings
from skpercept.metrics._calibration import pearson
from skpercept.metrics._folds import Indices, Seed, clip_labels, clip_splits, require_clips
from skpercept.metrics._named import METRIC_NAMES, make_metric, needs_ratings
from skpercept.metrics._paper.euclidean import EuclideanMetric
from skpercept.metrics._paper.linear import LinearPerceptualMetric
from skpercept.metrics._paper.parametric import ParametricBMMetric
from skpercept.metrics._steps import as_estimator, can_score, find_step, steps_of
from skpercept.metrics._storage.model_file import load_metric, save_metric

__all__ = [
    "METRIC_NAMES",
    "AuditoryMetric",
    "BaseMetric",
    "EuclideanMetric",
    "LinearPerceptualMetric",
    "ParametricBMMetric",
    "load_metric",
    "make_metric",
    "needs_ratings",
    "save_metric",
]
