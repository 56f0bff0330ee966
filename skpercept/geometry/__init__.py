"""The Riemannian geometry that a metric puts on frames of sound.

A metric maps a frame ``x`` to ``f(x)`` in perceptual space. With ``J`` the Jacobian of ``f``, a
small change ``dx`` is heard as the length ``sqrt(dx' J'J dx)``.

Every function takes these arguments:

metric : name, model file, Pipeline, or a metric on its own
    One of the paper's five measures, fitted if it needs ratings.
space : {"pressure", "waveform"}, default="pressure"
    What a frame holds: ``n_bands`` pressures in Pa, as ``CochlearBandTransformer`` gives them, or
    ``frame_length`` samples at its rate, which also pass through window, spectrum and bands.
    Samples are taken as they are, with 1 as full scale: normalising a clip and removing its delay
    are not functions of one frame.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from skpercept._scoring import MetricLike
from skpercept.geometry._chain import Chain, Floats, Space
from skpercept.geometry._quadrature import line_length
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
    """The extreme eigenvectors of the metric tensor, each of unit length and shape (n_inputs,).

    A gain is the perceptual distance for a unit of change that way: the root of the eigenvalue.
    """

    most: Floats
    least: Floats
    most_gain: float
    least_gain: float


def embed(metric: MetricLike, frames: ArrayLike, *, space: Space = "pressure") -> Floats:
    """Map frames ``(..., n_inputs)`` to perceptual space, ``(..., n_bands)``, in float64.

    Examples
    --------
    >>> embed("bm", np.where(np.arange(96) == 9, 0.2, 0.0))[[9, 14]].round(3)
    array([0.56 , 1.174])
    """
    chain = Chain(metric, space)
    return chain.value(chain.check(frames, "frames"))


def jacobian(metric: MetricLike, frame: ArrayLike, *, space: Space = "pressure") -> Floats:
    """The analytic derivative of ``embed`` at a frame ``(n_inputs,)``: ``(n_bands, n_inputs)``.

    The membrane has a corner at each tabulated level, where this is the derivative from above.
    Digital silence has no derivative in the waveform space, and raises ``ValueError``.

    Examples
    --------
    >>> jacobian("bm", np.random.default_rng(0).normal(0, 0.1, 1024), space="waveform").shape
    (96, 1024)
    """
    chain = Chain(metric, space)
    point = chain.check(frame, "frame", ndim=1)
    if space == "waveform" and not np.any(point * bands.hann_window(len(point))):
        raise ValueError("The frame is digital silence, where band pressure has no derivative.")
    return chain.push(point, np.eye(len(point))).T


def metric_tensor(metric: MetricLike, frame: ArrayLike, *, space: Space = "pressure") -> Floats:
    """``J'J`` at a frame ``(n_inputs,)``: symmetric, of shape ``(n_inputs, n_inputs)``.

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
    """The most and the least audible directions of change at a frame ``(n_inputs,)``.

    A waveform has more samples than there are bands, so many directions, such as those that
    only turn a phase, have gain 0; ``least`` is then one of them.

    Examples
    --------
    >>> directions = audible_directions("bm", np.full(96, 0.01))
    >>> directions.most_gain > 10 * directions.least_gain
    True
    """
    # Forming J'J would square the condition number, and lose the least audible direction.
    _, gains, vectors = np.linalg.svd(jacobian(metric, frame, space=space))
    # An eigenvector's sign is arbitrary, so make its largest entry positive.
    most, least = (v * np.sign(v[np.abs(v).argmax()]) for v in vectors[[0, -1]])
    return Directions(most, least, float(gains[0]), float(gains[-1]) * (len(gains) == len(vectors)))


def path_length(
    metric: MetricLike, path: ArrayLike, *, space: Space = "pressure", rtol: float = 1e-3
) -> float:
    """The line integral of ``sqrt(dx' J'J dx)`` along straight lines through ``path``.

    ``path`` is ``(n_points, n_inputs)``. The quadrature is exact for a linear map, and otherwise
    is refined until its relative error is about ``rtol`` or less, from 1e-6 to 0.1.

    Examples
    --------
    >>> quiet, loud = np.full(96, 0.001), np.linspace(0.001, 0.1, 96)
    >>> path_length("bm", [quiet, loud]) > chord_length("bm", quiet, loud)
    True
    """
    chain = Chain(metric, space)
    points = chain.check(path, "path", ndim=2)
    if len(points) < 2:
        raise ValueError(f"A path needs at least 2 points; got {len(points)}.")
    if not 1e-6 <= rtol <= 0.1:
        raise ValueError(f"rtol must be from 1e-6 to 0.1; got {rtol!r}.")
    return float(sum(line_length(chain, start, end, rtol) for start, end in pairwise(points)))


def chord_length(
    metric: MetricLike, start: ArrayLike, end: ArrayLike, *, space: Space = "pressure"
) -> float:
    """``|f(end) - f(start)|``: the metric's distance between two frames, the paper's equation 1.

    Examples
    --------
    >>> round(chord_length("euclidean", np.zeros(96), np.where(np.arange(96) < 4, 0.1, 0.0)), 6)
    0.2
    """
    chain = Chain(metric, space)
    first, last = chain.check(start, "start", ndim=1), chain.check(end, "end", ndim=1)
    if first.shape != last.shape:
        raise ValueError(f"start has {len(first)} values, but end has {len(last)}.")
    return float(np.linalg.norm(chain.value(last) - chain.value(first)))
