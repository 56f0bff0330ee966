"""What counts as a clip and as a pair, and how each is named in a message."""

from collections.abc import Iterable, Mapping, Sequence, Set
from numbers import Real
from typing import Any, TypeAlias, TypeGuard, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skpercept._utils import PAIR_NAMES, matching
from skpercept.audio._reading.files import (
    AudioFile,
    FilePath,
    Source,
    is_path,
    is_pipe,
    is_source,
    source_name,
)

Clip: TypeAlias = Source | AudioFile | ArrayLike | tuple[ArrayLike, float] | tuple[float, ArrayLike]
# Rows of (reference, test): a list, an array or a DataFrame.
Pairs: TypeAlias = Iterable[Iterable[Clip]] | ArrayLike
PlainClip: TypeAlias = FilePath | AudioFile | tuple[NDArray, float]
_Given = TypeVar("_Given")


def as_clip(clip: Clip, sample_rate: float | None, role: str = "audio") -> PlainClip:
    """Any clip in a form that has a rate and can be read twice. Nothing is read yet.

    A bare array or tensor is at ``sample_rate``, and is refused if that is None.
    """
    if isinstance(clip, AudioFile) or (is_path(clip) and not is_pipe(clip)):
        return clip
    if is_source(clip):
        return AudioFile(clip, name=source_name(clip, role))
    samples, rate = split_rate(clip)
    if not hasattr(samples, "__len__") and not hasattr(samples, "__array__"):
        raise ValueError(
            f"The {role} is not a path, a file or an array, but {type(clip).__name__}."
        )
    name = f"the {role} array"
    array = as_array(samples, name)
    if array.dtype.kind not in "fiu" or array.ndim not in (1, 2):
        raise ValueError(
            f"{name} is not audio: a clip is a file, a 1-D or 2-D array of real numbers, or "
            f"(array, rate), but this is {type(samples).__name__} with shape {array.shape} "
            f"and type {array.dtype.name}."
        )
    rate = sample_rate if rate is None else rate
    if rate is None:
        raise ValueError(
            f"The {role} array has no sample rate: pass sample_rate=, or give it as (array, rate)."
        )
    if not _is_number(rate) or isinstance(rate, bool):
        raise ValueError(f"{name} has the sample_rate {rate!r:.80}, which is not a number.")
    return array, rate if isinstance(rate, int) else float(rate)


def as_stated(path: str, raw: str | None, allow_truncated: bool) -> PlainClip:
    """A path with the options of ``AudioFile``, or alone if none is set."""
    if raw is None and not allow_truncated:
        return as_clip(path, None)
    return AudioFile(path, raw=raw, allow_truncated=allow_truncated)


def as_array(values: object, name: str = "The array") -> NDArray:
    """A tensor, or anything like an array, as a NumPy array; without a copy where possible."""
    if isinstance(values, list | tuple) and values and hasattr(values[0], "detach"):
        values = [as_array(part, name) for part in values]
    try:
        if hasattr(values, "detach"):  # PyTorch's, which may be on a GPU or need a gradient.
            tensor = values.detach()
            narrow = tensor.is_floating_point() and tensor.element_size() < 4
            values = (tensor.float() if narrow else tensor).numpy(force=True)
    except (TypeError, RuntimeError) as error:
        cause = str(error).partition("\n")[0]
        raise ValueError(f"{name} is a tensor whose values cannot be read: {cause}") from error
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} is not audio: its channels differ in length.") from error
    # JAX's and TensorFlow's bfloat16, which NumPy knows only as an extension.
    return array.astype(np.float32) if array.dtype.name == "bfloat16" else array


def is_file(clip: object) -> TypeGuard[Source | AudioFile]:
    """Whether the clip is encoded audio: a path, a file's bytes or a file object."""
    return isinstance(clip, AudioFile) or is_source(clip)


def split_rate(clip: object) -> tuple[object, float | None]:
    """The parts of ``(array, rate)`` or ``(rate, array)``; anything else, with None."""
    if _is_sequence(clip) and len(clip) == 2:
        for samples, rate in (clip, clip[::-1]):
            sized = hasattr(samples, "__len__") and not _is_number(samples)
            if _is_number(rate) and sized and not is_file(samples):
                return samples, rate
    return clip, None


def has_rate(clip: object) -> bool:
    """Whether the clip is ``(array, rate)`` or ``(rate, array)``."""
    return split_rate(clip)[1] is not None


def clip_name(clip: Clip, role: str) -> str:
    """A file's path, or else a phrase such as "the reference array"."""
    if isinstance(clip, AudioFile):
        return clip.name
    return source_name(clip, role) if is_source(clip) else f"the {role} array"


def _is_number(value: object) -> bool:
    """A rate from a ``.npz`` file or a data loader is an array or a tensor with no axes."""
    if getattr(value, "ndim", None) == 0 and hasattr(value, "item"):
        value = value.item()
    return isinstance(value, Real)


def _is_sequence(item: object) -> TypeGuard[Sequence[Any]]:
    return isinstance(item, tuple | list) or (
        isinstance(item, np.ndarray) and item.ndim > 0 and item.dtype.kind in "OUS"
    )


def _is_pair(item: object) -> bool:
    return (
        _is_sequence(item)
        and len(item) == 2
        and not has_rate(item)
        and not all(_is_number(part) for part in item)
    )


def _holds_clips(item: object) -> bool:
    if not _is_sequence(item) or has_rate(item) or not len(item):
        return False
    return is_file(item[0]) or has_rate(item[0]) or getattr(item[0], "ndim", 0) > 0


def check_items(X: object) -> list[tuple[Clip, ...]]:
    """Turn ``X`` into a list of ``(reference, test)`` pairs, or of ``(clip,)`` single clips.

    A 2-D array inside a list is one clip with channels. Only an array
    ``(n_pairs, 2, n_samples)`` holds pairs along its second axis.
    """
    if is_file(X) or has_rate(X):
        return [(cast(Clip, X),)]
    X = as_array(X) if hasattr(X, "detach") else pair_rows(X)
    if isinstance(X, np.ndarray) and X.dtype.kind not in "OUS":
        return _array_items(X)
    if not isinstance(X, Iterable) or isinstance(X, Mapping | Set):
        raise ValueError(
            f"X must be a sequence of (reference, test) clips, not {type(X).__name__}."
        )
    items = [tuple(item) if _is_pair(item) else (item,) for item in X]
    if not items:
        raise ValueError("X is empty: it needs at least one (reference, test) pair.")
    for index, item in enumerate(items):
        if len(item) == 1 and _holds_clips(item[0]):
            raise ValueError(f"Item {index} of X holds {len(item[0])} clips, but a pair has two.")
        if len(item) != len(items[0]):
            raise ValueError(
                f"X mixes pairs and single clips: item {index} is not of the same kind as item 0."
            )
    return items


def check_pairs(X: object) -> list[tuple[Clip, Clip]]:
    """Turn ``X`` into a list of ``(reference, test)`` pairs."""
    items = check_items(X)
    if len(items[0]) != 2:
        raise ValueError("X must be a sequence of (reference, test) pairs, but holds single clips.")
    return [(reference, test) for reference, test in items]


def pair_rows(X: _Given) -> _Given | NDArray[np.object_]:
    """A DataFrame as rows of ``(reference, test)``; anything else as it is.

    Columns go by the names that tables use and, failing those, by their order. Whatever takes
    pairs without ``check_items`` calls this.
    """
    if not (hasattr(X, "columns") and hasattr(X, "to_numpy")):
        return X
    names = list(map(str, X.columns))
    rows = np.asarray(X.to_numpy(), dtype=object)
    reference, test = (
        matching(names, [role]) or matching(names, others) for role, others in PAIR_NAMES.items()
    )
    if len(reference) == len(test) == 1:
        return rows[:, reference + test]
    if len(names) != 2:
        raise ValueError(
            f"A DataFrame of pairs needs two columns, reference and test, but has {names!s:.200}."
        )
    return rows[:, ::-1] if reference == [1] or test == [0] else rows


def _array_items(X: NDArray) -> list[tuple[Clip, ...]]:
    if X.ndim == 1:
        return [(X,)]
    if X.ndim == 3 and X.shape[1] == 2 and len(X):
        return [(reference, test) for reference, test in X]
    raise ValueError(
        f"An array of pairs has the shape (n_pairs, 2, n_samples), but X has {X.shape}. "
        "Pass single clips in a list."
    )
