"""The name that results carry. It is derived here, from all that changes a metric's scores.

- A shipped metric has its pinned name: ``auditory-v2``.
- Changed parameters follow in brackets: ``bm (no-align full_scale_db_spl=110)``.
- Fitted numbers appear as a checksum: ``auditory-v2 (refitted 1a2b3c4d)``.
- A model file's path comes first: ``mine.json: auditory-v2 (refitted 1a2b3c4d)``.

No code takes a name apart again. To check a recorded name, it is compared with a derived one.
"""

import hashlib
import json
import os
from collections.abc import Mapping, Set
from enum import Enum
from functools import partial
from numbers import Real
from pathlib import PureWindowsPath
from types import CodeType, FunctionType
from typing import NamedTuple

import numpy as np

from skpercept._utils import comparable

# Released results files have these options in this order.
_FIRST_OPTIONS = ("align", "match_level", "max_delay_s")


class MetricName(NamedTuple):
    """The name of a metric with its options, and the other names that its results can carry."""

    identity: str
    """This is equal for two metrics if they give the same scores."""
    path: str = ""
    """The model file that the metric was read from, if any."""
    released: str = ""
    """The less exact name that earlier releases recorded for this metric, if it differs."""
    is_shipped: bool = False
    """Whether it is a shipped metric, with no change other than the scorer's options."""
    without_changes: str = ""
    """The name without a Pipeline's changed parameters, which earlier releases could leave out."""

    def __str__(self) -> str:
        return f"{self.path}: {self.identity}" if self.path else self.identity

    def matches(self, recorded: str) -> bool:
        """Whether results with this recorded name come from the same metric.

        A model file may have been moved since then, and the results may come from another system.
        """
        recorded, released = comparable(recorded), comparable(self.released)
        if recorded == self.identity or recorded.endswith(f": {self.identity}"):
            return True
        return bool(released) and f"/{recorded}".endswith(f"/{released}")


def with_changes(base: str, changes: Mapping[str, object], fit: str = "") -> str:
    """Return a base name, followed by any fit and by the parameters that differ from its own."""
    keys = [key for key in _FIRST_OPTIONS if key in changes]
    keys += sorted(changes.keys() - set(keys))
    labels = [_label(key, changes[key]) for key in keys]
    return f"{base} ({' '.join([fit, *labels]).strip()})" if labels or fit else base


def _label(key: str, value: object) -> str:
    if isinstance(value, bool | np.bool_) and not value:
        return f"no-{key.replace('_', '-')}"
    if key == "any_order":
        return "any-order"
    if key == "max_delay_s" and isinstance(value, Real):
        return f"max-delay={value:g}"
    if isinstance(value, bool | np.bool_ | str) or value is None:
        return f"{key}={value}"
    return f"{key}={float(value):.12g}" if isinstance(value, Real) else f"{key}={checksum(value)}"


def checksum(value: object) -> str:
    """Return eight hexadecimal digits that stay the same in every process and on every system."""
    text = json.dumps(_as_plain_data(value), sort_keys=True, default=repr)
    return hashlib.sha256(text.encode()).hexdigest()[:8]


def _as_plain_data(value: object) -> object:
    """Return the value as what JSON can hold, at every depth."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray | np.generic):
        return _as_plain_data(value.tolist()) if value.dtype == object else value.tolist()
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {key: _as_plain_data(item) for key, item in value.items()}
    if isinstance(value, Mapping | Set):  # The order of their members must not count.
        members = value.items() if isinstance(value, Mapping) else value
        return sorted(map(checksum, members))
    if isinstance(value, list | tuple):
        return [_as_plain_data(item) for item in value]
    return _as_plain_data(_contents(value))


def _contents(value: object) -> object:
    """Return the parts of an object that decide what it computes, or else only its name."""
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, bytes | complex | range | slice | Enum):
        return repr(value)
    if hasattr(value, "get_params") and not isinstance(value, type):
        parameters = {k: v for k, v in value.get_params(deep=False).items() if k != "n_jobs"}
        fitted = {key: item for key, item in vars(value).items() if key.endswith("_")}
        return [type(value).__name__, parameters, fitted]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, FunctionType):
        # Its byte code differs between versions of Python, so only its names and values count.
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        captured = [each for each in cells if isinstance(each, Real | str | np.ndarray)]
        return [value.__qualname__, value.__code__, value.__defaults__, captured]
    if isinstance(value, CodeType):
        return [value.co_names, [each for each in value.co_consts if each is not None]]
    return getattr(value, "__name__", type(value).__name__)


def file_name(path: str) -> str:
    """Return the last part of a path, whichever system wrote it."""
    return PureWindowsPath(path).name
