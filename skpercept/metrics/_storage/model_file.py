"""Model files: a metric's steps, settings and fitted numbers as versioned JSON.

Loading builds only the classes listed here, and sets only plain values on them.
"""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from skpercept._utils import explain_os_errors, short_name, write_atomically
from skpercept.hearing.membrane import load_gain_curves
from skpercept.metrics._auditory.estimator import AuditoryMetric
from skpercept.metrics._base import BaseMetric
from skpercept.metrics._named import make_metric
from skpercept.metrics._paper.euclidean import EuclideanMetric
from skpercept.metrics._paper.linear import LinearPerceptualMetric
from skpercept.metrics._paper.parametric import ParametricBMMetric
from skpercept.metrics._storage.model_checks import check_steps
from skpercept.transformers import BMTransformer, CochlearBandTransformer

FORMAT = "skpercept-metric"
VERSION = 3
MAX_MODEL_BYTES = 64 << 20

_CLASSES: dict[str, type[BaseEstimator]] = {
    kind.__name__: kind
    for kind in (
        CochlearBandTransformer,
        BMTransformer,
        EuclideanMetric,
        LinearPerceptualMetric,
        ParametricBMMetric,
        AuditoryMetric,
    )
}
_DTYPES = ("float64", "float32", "int64", "int32", "bool", "str")


def save_metric(metric: Pipeline | BaseMetric, path: str | os.PathLike[str]) -> None:
    """Write a metric to a model file.

    An existing file at ``path`` is replaced. If writing fails, that file stays unchanged.

    Parameters
    ----------
    metric : Pipeline or metric
        Made of skpercept's own steps, and fitted if it needs ratings. Gain curves given as a
        path are stored as numbers. A splitter in ``cv`` is stored as its number of folds, and a
        ``RandomState`` as None.
    path : path
        The file to write.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save_metric(make_metric("bm"), f"{folder}/bm.json")
    ...     load_metric(f"{folder}/bm.json")[-1]
    EuclideanMetric()
    """
    if isinstance(metric, str | os.PathLike):
        raise ValueError("save_metric takes the metric first, and then the path.")
    is_pipeline = isinstance(metric, Pipeline)
    steps = metric.steps if is_pipeline else [("metric", metric)]
    model = {
        "pipeline": is_pipeline,
        "steps": [
            _describe(name, step) for name, step in steps if step not in (None, "passthrough")
        ],
    }
    document = {"format": FORMAT, "version": VERSION, "sha256": _checksum(model), "model": model}
    content = json.dumps(document, separators=(",", ":"), allow_nan=False).encode() + b"\n"
    try:
        _read(content)  # Never write what could not be read back.
    except ValueError as error:
        raise ValueError(f"Cannot save this metric: the file {error}") from error
    write_atomically(path, content)


def load_metric(path: str | os.PathLike[str] | None = None) -> Pipeline | BaseMetric:
    """Read a model file of at most 64 MiB. It runs no code, so the file need not be trusted.

    Parameters
    ----------
    path : path, default=None
        A file that ``save_metric`` or ``skpercept train`` wrote. ``None`` gives the default metric.

    Returns
    -------
    metric : Pipeline or metric
        What was saved.
    """
    if path is None:
        return make_metric("auditory")
    failure = f"Cannot read the model file {short_name(path)}"
    with explain_os_errors(failure), Path(path).open("rb") as file:
        content = file.read(MAX_MODEL_BYTES + 1)
    try:
        return _read(content)
    except ValueError as error:
        raise ValueError(f"{path} {error}") from error


def _read(content: bytes) -> Pipeline | BaseMetric:
    """Build the metric. The text of an error continues a sentence that names the file."""
    if len(content) > MAX_MODEL_BYTES:
        raise ValueError(f"is over the limit of {MAX_MODEL_BYTES >> 20} MiB for a model file.")
    # A binary pickle starts with 0x80. A text pickle starts with "c" or "(", and ends with ".".
    if content[:1] == b"\x80" or (content[:1] in (b"c", b"(") and content[-1:] == b"."):
        raise ValueError(
            "is a pickle, not a model file, and loading a pickle can run code. If you trust it, "
            "load it in Python and write it again with skpercept.save_metric."
        )
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        if FORMAT.encode() in content[:100]:
            raise ValueError("is damaged: it is cut short, or no longer valid JSON.") from error
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError("is not a skpercept model file, or is damaged.")
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise ValueError("is damaged: it has no valid version.")
    if version > VERSION:
        raise ValueError(
            f"comes from a newer version of skpercept (format {version}; this release reads up "
            f"to {VERSION}). Upgrade skpercept."
        )
    try:
        model = document["model"]
        if _checksum(model) != document["sha256"]:
            raise ValueError("its contents do not match its checksum")
        steps = [(step["name"], _build(step)) for step in model["steps"]]
        check_steps(steps)
        if model["pipeline"] is True:
            return Pipeline(steps)
        ((_, metric),) = steps
        return metric
    except ValueError as error:
        raise ValueError(f"is damaged: {error}") from error
    except (TypeError, LookupError, AttributeError, OverflowError, RecursionError) as error:
        raise ValueError(f"is damaged: it has the wrong structure ({error!r:.100}).") from error


def _checksum(model: object) -> str:
    """A checksum of the values, so that a change of indentation or line ends is harmless."""
    text = json.dumps(model, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(text.encode()).hexdigest()


def _is_fitted_name(name: str) -> bool:
    return name.endswith("_") and not name.startswith("_") and name.isidentifier()


def _describe(name: str, step: BaseEstimator) -> dict[str, object]:
    kind = type(step).__name__
    if type(step) is not _CLASSES.get(kind):
        raise ValueError(
            f"A model file holds only skpercept's own steps, not {kind}. Pickle this one instead."
        )
    try:
        check_is_fitted(step)
    except NotFittedError as error:
        raise NotFittedError(f"This {kind} is not fitted: fit it before saving it.") from error
    params = step.get_params(deep=False)
    if params.get("gain_curves") is not None:
        params["gain_curves"] = tuple(load_gain_curves(params["gain_curves"]))
    if hasattr(params.get("cv"), "get_n_splits"):
        params["cv"] = (
            len(step.n_updates_) if hasattr(step, "n_updates_") else params["cv"].n_splits
        )
    if isinstance(params.get("random_state"), np.random.RandomState):
        params["random_state"] = None
    return {
        "name": name,
        "class": kind,
        "params": {key: _encode(value) for key, value in params.items()},
        "fitted": {
            key: _encode(value) for key, value in vars(step).items() if _is_fitted_name(key)
        },
    }


def _build(description: dict[str, Any]) -> BaseEstimator:
    if (kind := _CLASSES.get(description["class"])) is None:
        raise ValueError(f"it names the unknown step {description['class']!r:.60}")
    params = {key: _decode(value) for key, value in description["params"].items()}
    step = kind(**params)
    for key, value in description["fitted"].items():
        if not _is_fitted_name(key):
            raise ValueError(f"{key!r:.60} is not a fitted attribute")
        setattr(step, key, _decode(value))
    return step


def _encode(value: object) -> object:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return [_encode(item) for item in value]
    if isinstance(value, tuple):
        return {"tuple": [_encode(item) for item in value]}
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {"dict": {key: _encode(item) for key, item in value.items()}}
    if isinstance(value, np.ndarray):
        dtype = "str" if value.dtype.kind == "U" else value.dtype.name
        if dtype in _DTYPES:
            items = [None if item != item else item for item in value.ravel().tolist()]
            return {"dtype": dtype, "shape": list(value.shape), "array": items}
    raise ValueError(f"A model file holds plain data, so it cannot hold {value!r:.80}.")


def _decode(value: object) -> object:
    match value:
        case list():
            return [_decode(item) for item in value]
        case {"float": "nan" | "inf" | "-inf" as text}:
            return float(text)
        case {"tuple": list(items)}:
            return tuple(_decode(item) for item in items)
        case {"dict": dict(items)}:
            return {key: _decode(item) for key, item in items.items()}
        case {"dtype": dtype, "shape": list(shape), "array": list(items)} if dtype in _DTYPES:
            # In an array, every string takes as much memory as the longest one.
            if dtype == "str" and len(items) * max(map(len, items), default=0) > MAX_MODEL_BYTES:
                raise ValueError("it holds an array of text that is too large")
            with np.errstate(over="ignore"):
                return np.array(items, dtype=dtype).reshape(shape)
        case dict():
            raise ValueError("it holds a value of an unknown kind")
    return value
