"""A metric as a chain of differentiable maps."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft
from sklearn.base import BaseEstimator

from skpercept._scoring import MetricLike, Settings
from skpercept.hearing import bands, membrane
from skpercept.metrics import steps_of

Space = Literal["pressure", "waveform"]
Floats = NDArray[np.floating]


class _Stage(NamedTuple):
    """A map, and ``push(x, changes)``, which is ``changes @ J(x).T``."""

    value: Callable[[Floats], Floats]
    push: Callable[[Floats, Floats], Floats]


class Chain:
    """A metric's steps, joined by the chain rule."""

    def __init__(self, metric: MetricLike, space: Space) -> None:
        if space not in ("pressure", "waveform"):
            raise ValueError(f"space must be 'pressure' or 'waveform'; got {space!r}.")
        steps = steps_of(metric)
        front = steps.pop(0).settings() if steps and hasattr(steps[0], "settings") else None
        self.space = space
        self.stages = [stage for step in steps for stage in _stages(step)]
        fitted = (step.n_features_in_ for step in steps if hasattr(step, "n_features_in_"))
        self.n_inputs = next(fitted, None) if front is None else front.n_bands
        if space == "waveform":
            if front is None:
                raise ValueError(
                    "space='waveform' needs a Pipeline that starts with CochlearBandTransformer."
                )
            self.stages.insert(0, _band_stage(front))
            self.n_inputs = front.frame_length

    def check(self, frames: ArrayLike, name: str, *, ndim: int | None = None) -> Floats:
        values = np.array(frames, dtype=np.float64, ndmin=1)
        n_inputs = self.n_inputs or values.shape[-1]
        if values.shape[-1] != n_inputs or not values.size or ndim not in (None, values.ndim):
            leading = {None: "..., ", 1: "", 2: "n_points, "}[ndim]
            raise ValueError(
                f"{name} has shape {values.shape}, but space={self.space!r} expects "
                f"({leading}{n_inputs}). space is 'pressure' for bands, 'waveform' for samples."
            )
        if not np.isfinite(values).all():
            raise ValueError(f"{name} contains NaN or infinity.")
        if self.space == "pressure" and values.min() < 0:
            raise ValueError(f"{name} holds a negative pressure, {values.min():.3g} Pa.")
        if self.space == "waveform" and np.asarray(frames).dtype.kind in "iu":
            raise ValueError(f"{name} holds integers; divide PCM samples by their full scale.")
        return values

    def value(self, frames: Floats) -> Floats:
        for stage in self.stages:
            frames = stage.value(frames)
        return frames

    def push(self, frame: Floats, changes: Floats) -> Floats:
        for stage in self.stages:
            changes = stage.push(frame, changes)
            if stage is not self.stages[-1]:
                frame = stage.value(frame)
        return changes


def _stages(step: BaseEstimator) -> list[_Stage]:
    if hasattr(step, "linear_map"):
        if (matrix := step.linear_map()) is None:
            return []
        return [_Stage(lambda x: x @ matrix.T, lambda _, changes: changes @ matrix.T)]
    if hasattr(step, "membrane"):
        parameters = step.membrane()
        return [
            _Stage(
                lambda x: membrane.vibration(x, parameters),
                lambda x, changes: changes @ membrane.jacobian(x, parameters).T,
            )
        ]
    raise ValueError(
        f"{type(step).__name__} has no Jacobian at a single frame. The geometry covers the "
        "paper's measures: euclidean, bm, linear, parametric-bm and bm-linear."
    )


def _band_stage(front: Settings) -> _Stage:
    """Window, spectrum, mean power by band, and its root in Pa."""
    window = bands.hann_window(front.frame_length)
    window *= 2 / window.sum()
    weights = bands.band_weights(front.sample_rate, front.frame_length, front.n_bands)
    full_scale_pa = bands.REFERENCE_PRESSURE_PA * 10 ** (front.full_scale_db_spl / 20)

    def value(samples: Floats) -> Floats:
        return full_scale_pa * np.sqrt(bands.power_spectrum(samples) @ weights)

    def push(samples: Floats, changes: Floats) -> Floats:
        half_power_change = (fft.rfft(samples * window).conj() * fft.rfft(changes * window)).real
        pressure_pa = value(samples)
        # A silent band grows at the same rate whichever way the samples leave it.
        return np.divide(
            full_scale_pa**2 * (half_power_change @ weights),
            pressure_pa,
            out=value(changes),
            where=pressure_pa > 0,
        )

    return _Stage(value, push)
