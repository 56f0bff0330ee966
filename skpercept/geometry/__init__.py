"""The Riemannian geometry that a metric gives to frames of sound, following Oh et al.

A metric maps a frame ``x`` to ``f(x)`` in perceptual space. If ``J`` is the Jacobian of ``f`` at
``x``, a small change ``dx`` has the perceptual length ``|J dx| = sqrt(dx.T @ J.T @ J @ dx)``.

The functions work with the five measures of Oh et al.: "euclidean", "bm", "linear", "parametric-bm"
and "bm-linear". The last three must be fitted. A frame is given in one of two spaces:

- With ``space="pressure"``, it is ``n_bands`` pressures in Pa, as ``CochlearBandTransformer`` gives
  them.
- With ``space="waveform"``, it is ``frame_length`` samples at that transformer's rate, with 1 as
  full scale. The map then includes the window, the spectrum and the bands. It does not include
  level matching, alignment or the removal of rumble, which need more than one frame.

``n_inputs`` below is ``n_bands`` or ``frame_length``, according to the space.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from skpercept._scoring import MetricLike
from skpercept.geometry._calculus import Floats, PerceptualMap, Space, line_length
from skpercept.hearing import bands

__all__ = [
    "Directions",
    "audible_directions",
    "chord_length",
    "embed",
    "jacobian",
    "metric_tensor",
    "path_length",
]


class Directions(NamedTuple):
    """The changes to a frame that are most and least audible.

    Attributes
    ----------
    most, least : ndarray of shape (n_inputs,)
        The eigenvectors of the metric tensor with the largest and the smallest eigenvalue. Each has
        length 1.
    most_gain, least_gain : float
        The perceptual distance for each unit of change in that direction. It is the square root of
        the eigenvalue.
    """

    most: Floats
    least: Floats
    most_gain: float
    least_gain: float


def embed(metric: MetricLike, frames: ArrayLike, *, space: Space = "pressure") -> Floats:
    """Map frames into perceptual space.

    Parameters
    ----------
    metric : name, path or estimator
        One of the measures of Oh et al., as a name, a model file, a Pipeline or a single step.
    frames : array-like of shape (..., n_inputs)
        The frames to map.
    space : {"pressure", "waveform"}, default="pressure"
        Whether a frame holds band pressures in Pa, or samples.

    Returns
    -------
    ndarray of shape (..., n_bands)
        ``f(x)`` for each frame, in float64.

    Examples
    --------
    >>> embed("bm", np.where(np.arange(96) == 9, 0.2, 0.0))[[9, 14]].round(3)
    array([0.56 , 1.174])
    """
    mapping = PerceptualMap(metric, space)
    return mapping.value(mapping.check_frames(frames, "frames"))


def jacobian(metric: MetricLike, frame: ArrayLike, *, space: Space = "pressure") -> Floats:
    """Return the analytic derivative of ``embed`` at a frame.

    The membrane's derivative jumps at each level of its table. This returns its value just above
    that level.

    Parameters
    ----------
    metric : name, path or estimator
        One of the measures of Oh et al., as a name, a model file, a Pipeline or a single step.
    frame : array-like of shape (n_inputs,)
        The frame at which to take the derivative.
    space : {"pressure", "waveform"}, default="pressure"
        Whether a frame holds band pressures in Pa, or samples.

    Returns
    -------
    ndarray of shape (n_bands, n_inputs)
        The Jacobian ``J``.

    Raises
    ------
    ValueError
        If the frame is a waveform of digital silence, where there is no derivative.

    Examples
    --------
    >>> jacobian("bm", np.random.default_rng(0).normal(0, 0.1, 1024), space="waveform").shape
    (96, 1024)
    """
    mapping = PerceptualMap(metric, space)
    point = mapping.check_frames(frame, "frame", ndim=1)
    if space == "waveform" and not np.any(point * bands.hann_window(len(point))):
        raise ValueError("The frame is digital silence, where band pressure has no derivative.")
    return mapping.derivative(point, np.eye(len(point))).T


def metric_tensor(metric: MetricLike, frame: ArrayLike, *, space: Space = "pressure") -> Floats:
    """Return the Riemannian metric tensor at a frame.

    Parameters
    ----------
    metric : name, path or estimator
        One of the measures of Oh et al., as a name, a model file, a Pipeline or a single step.
    frame : array-like of shape (n_inputs,)
        The frame at which to compute the tensor.
    space : {"pressure", "waveform"}, default="pressure"
        Whether a frame holds band pressures in Pa, or samples.

    Returns
    -------
    ndarray of shape (n_inputs, n_inputs)
        The symmetric matrix ``J.T @ J``.

    Examples
    --------
    >>> metric_tensor("euclidean", np.full(96, 0.01))[:2, :2]
    array([[1., 0.],
           [0., 1.]])
    """
    derivative = jacobian(metric, frame, space=space)
    return derivative.T @ derivative


def audible_directions(
    metric: MetricLike, frame: ArrayLike, *, space: Space = "pressure"
) -> Directions:
    """Find the most and the least audible directions in which a frame can change.

    A waveform has more samples than there are bands, so many directions have a gain of 0, such as
    those that change only the phase. ``least`` is then any one of them.

    Parameters
    ----------
    metric : name, path or estimator
        One of the measures of Oh et al., as a name, a model file, a Pipeline or a single step.
    frame : array-like of shape (n_inputs,)
        The frame that is changed.
    space : {"pressure", "waveform"}, default="pressure"
        Whether a frame holds band pressures in Pa, or samples.

    Returns
    -------
    Directions
        The two directions and their gains.

    Examples
    --------
    >>> directions = audible_directions("bm", np.full(96, 0.01))
    >>> directions.most_gain > 10 * directions.least_gain
    True
    """
    # The right singular vectors of J are the eigenvectors of J.T @ J. Computing that product would
    # square the condition number, and the least audible direction would be lost in rounding.
    _, gains, vectors = np.linalg.svd(jacobian(metric, frame, space=space))
    # The sign of an eigenvector is arbitrary, so make its largest entry positive.
    most, least = (vector * np.sign(vector[np.abs(vector).argmax()]) for vector in vectors[[0, -1]])
    has_more_inputs_than_bands = len(vectors) > len(gains)
    least_gain = 0.0 if has_more_inputs_than_bands else float(gains[-1])
    return Directions(most, least, float(gains[0]), least_gain)


def path_length(
    metric: MetricLike, path: ArrayLike, *, space: Space = "pressure", rtol: float = 1e-3
) -> float:
    """Return the perceptual length of a path that joins frames by straight lines.

    Parameters
    ----------
    metric : name, path or estimator
        One of the measures of Oh et al., as a name, a model file, a Pipeline or a single step.
    path : array-like of shape (n_points, n_inputs)
        At least two frames, in order.
    space : {"pressure", "waveform"}, default="pressure"
        Whether a frame holds band pressures in Pa, or samples.
    rtol : float, default=0.001
        The relative error to aim for, from 1e-6 to 0.1. For a linear map the result is exact.

    Returns
    -------
    float
        The integral of ``|J dx|`` along the path.

    Examples
    --------
    >>> quiet, loud = np.full(96, 0.001), np.linspace(0.001, 0.1, 96)
    >>> path_length("bm", [quiet, loud]) > chord_length("bm", quiet, loud)
    True
    """
    mapping = PerceptualMap(metric, space)
    points = mapping.check_frames(path, "path", ndim=2)
    if len(points) < 2:
        raise ValueError(f"A path needs at least 2 points, but this one has {len(points)}.")
    if not 1e-6 <= rtol <= 0.1:
        raise ValueError(f"rtol must be from 1e-6 to 0.1, not {rtol!r}.")
    return float(sum(line_length(mapping, start, end, rtol) for start, end in pairwise(points)))


def chord_length(
    metric: MetricLike, start: ArrayLike, end: ArrayLike, *, space: Space = "pressure"
) -> float:
    """Return the straight distance between two frames in perceptual space.

    This is the distance that the metric itself uses, and equation 1 of Oh et al.

    Parameters
    ----------
    metric : name, path or estimator
        One of the measures of Oh et al., as a name, a model file, a Pipeline or a single step.
    start, end : array-like of shape (n_inputs,)
        The two frames.
    space : {"pressure", "waveform"}, default="pressure"
        Whether a frame holds band pressures in Pa, or samples.

    Returns
    -------
    float
        ``|f(end) - f(start)|``.

    Examples
    --------
    >>> round(chord_length("euclidean", np.zeros(96), np.where(np.arange(96) < 4, 0.1, 0.0)), 6)
    0.2
    """
    mapping = PerceptualMap(metric, space)
    first = mapping.check_frames(start, "start", ndim=1)
    last = mapping.check_frames(end, "end", ndim=1)
    if first.shape != last.shape:
        raise ValueError(f"start has {len(first)} values, but end has {len(last)}.")
    return float(np.linalg.norm(mapping.value(last) - mapping.value(first)))
