"""A metric's map of one frame into perceptual space, its derivative, and the length of a line."""

import heapq
from collections.abc import Callable
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft, special
from sklearn.base import BaseEstimator

from skpercept._scoring import MetricLike, Settings
from skpercept.hearing import bands, membrane
from skpercept.metrics import steps_of

Space = Literal["pressure", "waveform"]
Floats = NDArray[np.floating]

# Three-point Gauss-Legendre quadrature on the interval from 0 to 1.
_NODES, _WEIGHTS = special.roots_sh_legendre(3)
_N_INITIAL_INTERVALS = 8
# An error below this share of the map's value is rounding error, which bisection cannot reduce.
_RELATIVE_ROUNDING = 1e-12
# An interval below this share of the line is not bisected again.
_MIN_INTERVAL = 1e-12


class _Stage(NamedTuple):
    """One step of the map."""

    value: Callable[[Floats], Floats]
    derivative: Callable[[Floats, Floats], Floats]
    """The Jacobian-vector product: from a frame ``x`` and ``changes``, ``changes @ J(x).T``."""


class PerceptualMap:
    """The steps of a metric as one differentiable function of a frame."""

    def __init__(self, metric: MetricLike, space: Space) -> None:
        if space not in ("pressure", "waveform"):
            raise ValueError(f"space must be 'pressure' or 'waveform', not {space!r}.")
        self._space = space
        steps = steps_of(metric)
        settings = steps.pop(0).settings() if steps and hasattr(steps[0], "settings") else None
        self._stages = [stage for stage in map(_stage_of, steps) if stage is not None]
        self._n_inputs: int | None
        if space == "waveform":
            if settings is None:
                raise ValueError(
                    "space='waveform' needs a Pipeline that starts with CochlearBandTransformer."
                )
            self._stages.insert(0, _band_pressure_stage(settings))
            self._n_inputs = settings.frame_length
        elif settings is not None:
            self._n_inputs = settings.n_bands
        else:  # Steps that are not fitted take any number of bands.
            fitted = [step for step in steps if hasattr(step, "n_features_in_")]
            self._n_inputs = fitted[0].n_features_in_ if fitted else None

    def check_frames(self, frames: ArrayLike, name: str, *, ndim: int | None = None) -> Floats:
        """Return the argument ``name`` in float64, if it is valid input with ``ndim`` axes."""
        values = np.array(frames, dtype=np.float64, ndmin=1)
        n_inputs = self._n_inputs or values.shape[-1]
        if values.shape[-1] != n_inputs or not values.size or ndim not in (None, values.ndim):
            leading_axes = {None: "..., ", 1: "", 2: "n_points, "}[ndim]
            raise ValueError(
                f"{name} has shape {values.shape}, but space={self._space!r} expects "
                f"({leading_axes}{n_inputs}). Use space='pressure' for band pressures, and "
                "space='waveform' for samples."
            )
        if not np.isfinite(values).all():
            raise ValueError(f"{name} contains NaN or infinity.")
        if self._space == "pressure" and values.min() < 0:
            raise ValueError(f"{name} holds a negative pressure, {values.min():.3g} Pa.")
        if self._space == "waveform" and np.asarray(frames).dtype.kind in "iu":
            raise ValueError(f"{name} holds integers. Divide PCM samples by their full scale.")
        return values

    def value(self, frames: Floats) -> Floats:
        """Map frames into perceptual space."""
        for stage in self._stages:
            frames = stage.value(frames)
        return frames

    def derivative(self, frame: Floats, changes: Floats) -> Floats:
        """Return ``changes @ J.T``, by the chain rule, where ``J`` is the Jacobian at ``frame``."""
        for stage in self._stages:
            changes = stage.derivative(frame, changes)
            if stage is not self._stages[-1]:  # No stage needs the last one's value.
                frame = stage.value(frame)
        return changes


def _stage_of(step: BaseEstimator) -> _Stage | None:
    """Return the map of a step of a Pipeline, or None if it leaves frames unchanged."""
    if hasattr(step, "linear_map"):
        matrix = step.linear_map()
        if matrix is None:
            return None
        return _Stage(lambda frames: frames @ matrix.T, lambda _, changes: changes @ matrix.T)
    if hasattr(step, "membrane"):
        parameters = step.membrane()
        return _Stage(
            lambda frames: membrane.vibration(frames, parameters),
            lambda frame, changes: changes @ membrane.jacobian(frame, parameters).T,
        )
    raise ValueError(
        f"{type(step).__name__} has no Jacobian at a single frame. The geometry works with the "
        "measures of Oh et al.: euclidean, bm, linear, parametric-bm and bm-linear."
    )


def _band_pressure_stage(settings: Settings) -> _Stage:
    """Return the map from a frame of samples to the pressure in each band, in Pa."""
    window = bands.hann_window(settings.frame_length)
    window *= 2 / window.sum()  # The same scale as in power_spectrum.
    weights = bands.band_weights(settings.sample_rate, settings.frame_length, settings.n_bands)

    def value(samples: Floats) -> Floats:
        return settings.full_scale_pa * np.sqrt(bands.power_spectrum(samples) @ weights)

    def derivative(samples: Floats, changes: Floats) -> Floats:
        # For a spectrum X, d|X|**2 = 2 Re(conj(X) dX). The 2 cancels in the square root's slope.
        half_power_change = (fft.rfft(samples * window).conj() * fft.rfft(changes * window)).real
        pressure_pa = value(samples)
        # The square root has no derivative at 0. A silent band gets the one-sided derivative along
        # each change, which is the pressure of that change.
        return np.divide(
            settings.full_scale_pa**2 * (half_power_change @ weights),
            pressure_pa,
            out=value(changes),
            where=pressure_pa > 0,
        )

    return _Stage(value, derivative)


class _Interval(NamedTuple):
    """A part of a line, with its ends as shares of the line, and its perceptual length."""

    negative_error: float
    """This comes first and is negative, so that a heap gives the largest error first."""
    low: float
    high: float
    length: float


def line_length(mapping: PerceptualMap, start: Floats, end: Floats, rtol: float) -> float:
    """Return the perceptual length of the straight line between two frames.

    This is adaptive quadrature of ``|J dx|``. A fixed rule would be inaccurate, because the
    membrane's derivative jumps wherever a band crosses a level of its table. The error on an
    interval is estimated by applying the same rule to the vector ``J dx``, whose exact integral is
    known: it is the difference of the map's values at the two ends. The interval with the largest
    error is bisected, until the total error is small enough.
    """

    def frame_at(position: float) -> Floats:
        return (1 - position) * start + position * end

    def integrate(low: float, high: float) -> _Interval:
        change = (high - low) * (end - start)
        frames = [frame_at(low + (high - low) * node) for node in _NODES]
        tangents = np.array([mapping.derivative(frame, change) for frame in frames])
        length = _WEIGHTS @ np.linalg.norm(tangents, axis=1)
        first, last = mapping.value(np.array([frame_at(low), frame_at(high)]))
        error = np.linalg.norm(_WEIGHTS @ tangents - (last - first))
        rounding = _RELATIVE_ROUNDING * np.linalg.norm(np.abs(first) + np.abs(last))
        error_beyond_rounding = max(0.0, float(error - rounding))
        if high - low < _MIN_INTERVAL:
            # The map itself jumps here, as it can where two curves of the membrane have the same
            # level. The error is then the size of the jump, and bisection would never end.
            return _Interval(0.0, low, high, length + error_beyond_rounding)
        return _Interval(-error_beyond_rounding, low, high, length)

    edges = np.linspace(0, 1, _N_INITIAL_INTERVALS + 1)
    intervals = sorted(integrate(low, high) for low, high in pairwise(edges))  # A valid heap.
    total_error = -sum(interval.negative_error for interval in intervals)
    total_length = sum(interval.length for interval in intervals)
    while total_error > rtol * total_length and intervals[0].negative_error < 0:
        worst = heapq.heappop(intervals)
        total_error += worst.negative_error
        total_length -= worst.length
        middle = (worst.low + worst.high) / 2
        for half in integrate(worst.low, middle), integrate(middle, worst.high):
            total_error -= half.negative_error
            total_length += half.length
            heapq.heappush(intervals, half)
    return total_length
