"""Checks on the steps read from a model file. Compiled kernels do not check their own input."""

import numpy as np
from sklearn.base import BaseEstimator

from skpercept.hearing.membrane import load_gain_curves

# The shape of each fitted attribute. A name is a length that must be equal wherever it occurs.
_Shapes = dict[str, tuple[int | str, ...]]
_CALIBRATED: _Shapes = {"calibration_": (3,)}
_TRAINED: _Shapes = {
    "n_features_in_": (),
    **_CALIBRATED,
    "mean_input_": ("n_bands",),
    "validation_scores_": ("n_folds",),
    "fold_weights_": ("n_folds",),
    "n_updates_": ("n_folds",),
}
_REQUIRED: dict[str, _Shapes] = {
    "LinearPerceptualMetric": {**_TRAINED, "components_": ("n_bands", "n_bands")},
    "ParametricBMMetric": {
        **_TRAINED,
        "base_": (),
        "baseline_": (),
        "scales_": ("n_bands",),
        "levels_db_": ("n_levels",),
        "offsets_": ("n_offsets",),
        "exponents_": ("n_levels", "n_offsets"),
        "initial_exponents_": ("n_levels", "n_offsets"),
    },
}
_MAX_N_JOBS = 4096
_MAY_BE_UNDEFINED = ("validation_scores_", "learning_curves_")


def check_steps(steps: list[tuple[str, BaseEstimator]]) -> None:
    """Raise a ``ValueError`` unless the steps are valid, and end in a metric."""
    names = [name for name, _ in steps]
    if not all(isinstance(name, str) for name in names) or len(set(names)) != len(names):
        raise ValueError("its steps need different names")
    if not steps or not hasattr(steps[-1][1], "scoring_metric"):
        raise ValueError("its last step is not a metric")
    lengths: dict[str, int] = {}
    for _, step in steps:
        for key in ("n_bands", "n_features_in_"):
            if hasattr(step, key):
                n_bands = getattr(step, key)
                if type(n_bands) is not int or lengths.setdefault("n_bands", n_bands) != n_bands:
                    raise ValueError("its steps disagree on the number of bands")
        _check_step(step, lengths.copy())  # Only the number of bands is shared between steps.


def _check_step(step: BaseEstimator, lengths: dict[str, int]) -> None:
    kind, state = type(step).__name__, vars(step)
    for key, value in state.items():
        if key.endswith("_") and key not in _MAY_BE_UNDEFINED and not _is_finite(value):
            raise ValueError(f"{kind}.{key} is not finite")
    is_calibrated = "calibration_" in state
    shapes = _REQUIRED.get(kind, {}) | (_CALIBRATED if is_calibrated else {})
    for key, shape in shapes.items():
        if key not in state:
            raise ValueError(f"{kind} lacks {key}")
        if not _has_shape(state[key], shape, lengths):
            raise ValueError(f"{kind}.{key} is not numbers of shape {shape}")
    if is_calibrated and not np.all(step.calibration_[1:] > 0):
        raise ValueError(f"{kind}.calibration_ is not increasing")
    if "n_updates_" in shapes:
        curves = state.get("learning_curves_")
        if not isinstance(curves, list) or not all(_has_shape(c, ("n", 3), {}) for c in curves):
            raise ValueError(f"{kind}.learning_curves_ is not a list of curves")
    if "exponents_" in shapes:
        _check_membrane(step)
    if isinstance(state.get("gain_curves"), str):
        raise ValueError("its gain curves are the name of another file, not numbers")
    if state.get("gain_curves") is not None:
        load_gain_curves(step.gain_curves)
    if state.get("n_jobs") is not None and not 0 < abs(step.n_jobs) <= _MAX_N_JOBS:
        raise ValueError(f"{kind}.n_jobs is out of range")
    if hasattr(step, "settings"):
        step.settings()
    if hasattr(step, "scoring_metric"):
        symmetric = getattr(step.scoring_metric(), "symmetric", None)
        if "weights_" in state and (state.get("symmetric_") is not symmetric or not is_calibrated):
            raise ValueError(f"{kind}.symmetric_ or calibration_ disagrees with the weights")


def _check_membrane(step: BaseEstimator) -> None:
    if min(step.base_, step.baseline_, step.scales_.min()) <= 0:
        raise ValueError("the membrane's base, baseline and scales must be positive")
    if len(step.levels_db_) < 2 or np.any(np.diff(step.levels_db_) < 0):
        raise ValueError("the membrane's levels are out of order")
    offsets = step.offsets_
    if offsets.dtype.kind != "i" or 0 not in offsets or np.any(np.diff(offsets) != 1):
        raise ValueError("the membrane's offsets are not consecutive integers that include 0")


def _has_shape(value: object, shape: tuple[int | str, ...], lengths: dict[str, int]) -> bool:
    """A named length that is not yet in ``lengths`` is taken from ``value``, and added."""
    if not shape:
        return type(value) in (int, float)
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "fi":
        return False
    if value.ndim != len(shape) or value.size == 0:
        return False
    expected = tuple(
        lengths.setdefault(axis, found) if isinstance(axis, str) else axis
        for axis, found in zip(shape, value.shape, strict=True)
    )
    return value.shape == expected


def _is_finite(value: object) -> bool:
    if isinstance(value, list | tuple | dict):
        return all(map(_is_finite, value.values() if isinstance(value, dict) else value))
    if not isinstance(value, float | np.ndarray) or np.asarray(value).dtype.kind != "f":
        return True
    return bool(np.isfinite(value).all())
