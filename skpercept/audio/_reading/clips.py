"""Recognising the forms in which a caller may give a clip, or a list of pairs of clips.

No file is read here. A ``role``, such as "reference", is what messages call a clip with no path.
The forms that Hugging Face's data sets give are in ``hugging_face.py``.
"""

from collections.abc import Iterable, Mapping, Sequence, Set
from numbers import Real
from typing import Any, TypeAlias, TypeGuard, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skpercept._utils import PAIR_NAMES, errors_about, matching
from skpercept.audio._reading import hugging_face
from skpercept.audio._reading.files import (
    AudioFile,
    FilePath,
    Source,
    is_path,
    is_pipe,
    is_source,
    source_name,
)

Clip: TypeAlias = (
    Source
    | AudioFile
    | ArrayLike
    | tuple[ArrayLike, float]
    | tuple[float, ArrayLike]
    | hugging_face.AudioValue
)
# Rows of (reference, test): a list, an array or a DataFrame.
Pairs: TypeAlias = Iterable[Iterable[Clip]] | ArrayLike
# A clip that can be read more than once, and whose sample rate is known if it is an array.
CheckedClip: TypeAlias = FilePath | AudioFile | tuple[NDArray, float]
_Given = TypeVar("_Given")


def as_clip(clip: Clip, sample_rate: float | None, role: str = "audio") -> CheckedClip:
    """Check a clip, and return it as a path, an ``AudioFile`` or ``(array, rate)``.

    An array or tensor with no rate of its own gets ``sample_rate``, and is refused if that is None.
    """
    if isinstance(clip, AudioFile) or (is_path(clip) and not is_pipe(clip)):
        return clip
    if is_source(clip):
        return AudioFile(clip, name=source_name(clip, role))
    if hugging_face.is_file_dict(clip):
        return hugging_face.file_of(clip, role)
    samples, rate = split_rate(clip)
    if isinstance(samples, Mapping):
        raise ValueError(
            f"The {role} is a dict with the keys {list(samples)!s:.200}. To be a clip, it needs "
            "values for 'array' and 'sampling_rate'. Or it needs the key 'bytes', with a file's "
            "content there or its name under 'path'."
        )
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


def as_stated(path: str, raw: str | None, allow_truncated: bool) -> CheckedClip:
    """Return a path as a clip. It becomes an ``AudioFile`` if one of the options is set."""
    if raw is None and not allow_truncated:
        return as_clip(path, None)
    return AudioFile(path, raw=raw, allow_truncated=allow_truncated)


def as_array(values: object, name: str = "The array") -> NDArray:
    """Convert a tensor or an array-like to a NumPy array, without a copy where possible."""
    if isinstance(values, list | tuple) and values and hasattr(values[0], "detach"):
        values = [as_array(part, name) for part in values]
    try:
        if hasattr(values, "detach"):  # A PyTorch tensor. It may be on a GPU or need a gradient.
            tensor = values.detach()
            if tensor.is_floating_point() and tensor.element_size() < 4:  # NumPy has no bfloat16.
                tensor = tensor.float()
            values = tensor.numpy(force=True)
    except (TypeError, RuntimeError) as error:
        cause = str(error).partition("\n")[0]
        raise ValueError(f"{name} is a tensor whose values cannot be read: {cause}") from error
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} is not audio: its channels differ in length.") from error
    # JAX and TensorFlow add a bfloat16 type to NumPy, which does not count it as a float.
    return array.astype(np.float32) if array.dtype.name == "bfloat16" else array


def is_file(clip: object) -> TypeGuard[Source | AudioFile | Mapping[str, Any]]:
    """Return whether the clip is encoded audio: a path, bytes, a file object or a dict of these."""
    return isinstance(clip, AudioFile) or is_source(clip) or hugging_face.is_file_dict(clip)


def split_rate(clip: object) -> tuple[object, float | None]:
    """Return the samples and the rate of a clip that has both, or else the clip and None."""
    if hugging_face.has_samples(clip):
        return hugging_face.samples_and_rate(clip)
    if _is_sequence(clip) and len(clip) == 2:
        first, second = clip
        for samples, rate in ((first, second), (second, first)):
            is_array_like = hasattr(samples, "__len__") and not _is_number(samples)
            if _is_number(rate) and is_array_like and not is_file(samples):
                return samples, rate
    return clip, None


def has_rate(clip: object) -> bool:
    """Return whether the clip is samples together with their rate, such as ``(array, rate)``."""
    # Asking split_rate about a decoder would make it decode.
    return hugging_face.has_samples(clip) or split_rate(clip)[1] is not None


def clip_name(clip: Clip, role: str) -> str:
    """Return a clip's name for messages: its path, or a phrase such as "the reference array"."""
    if isinstance(clip, AudioFile):
        return clip.name
    return source_name(clip, role) if is_source(clip) else f"the {role} array"


def _is_number(value: object) -> bool:
    # A rate from a .npz file or a data loader is an array or a tensor with no axes.
    if getattr(value, "ndim", None) == 0 and hasattr(value, "item"):
        value = value.item()
    return isinstance(value, Real)


def _is_sequence(item: object) -> TypeGuard[Sequence[Any]]:
    """Return whether the item is a list, a tuple, or an array of objects or strings."""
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
    """Return whether the item is a sequence of clips, not of samples."""
    if not _is_sequence(item) or has_rate(item) or not len(item):
        return False
    return is_file(item[0]) or has_rate(item[0]) or getattr(item[0], "ndim", 0) > 0


def check_items(X: object) -> list[tuple[Clip, ...]]:
    """Turn ``X`` into a list of ``(reference, test)`` pairs, or of ``(clip,)`` single clips.

    A 2-D array inside a list is one clip with channels. Only an array
    ``(n_pairs, 2, n_samples)`` holds pairs along its second axis.
    """
    if is_file(X) or has_rate(X):
        return _with_decoders_run([(cast(Clip, X),)])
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
    return _with_decoders_run(items)


def _with_decoders_run(items: list[tuple[Clip, ...]]) -> list[tuple[Clip, ...]]:
    """Replace each decoder by ``(array, rate)``, which can be sent to a worker process."""
    decoded: dict[int, Clip] = {}
    for index, item in enumerate(items):
        for clip in item:
            if hugging_face.is_decoder(clip) and id(clip) not in decoded:
                with errors_about("Pair" if len(item) == 2 else "Clip", index):
                    decoded[id(clip)] = as_clip(clip, None)
    return [tuple(decoded.get(id(clip), clip) for clip in item) for item in items]


def check_pairs(X: object) -> list[tuple[Clip, Clip]]:
    """Turn ``X`` into a list of ``(reference, test)`` pairs."""
    items = check_items(X)
    if len(items[0]) != 2:
        raise ValueError("X must be a sequence of (reference, test) pairs, but holds single clips.")
    return [(reference, test) for reference, test in items]


def pair_rows(X: _Given) -> _Given | NDArray[np.object_]:
    """Convert a DataFrame to rows of ``(reference, test)``. Return anything else unchanged.

    The two columns are found by the names that rating tables use, or else by their order. Code
    that takes pairs without calling ``check_items`` must call this.
    """
    if not (hasattr(X, "columns") and hasattr(X, "to_numpy")):
        return X
    names = list(map(str, X.columns))
    rows = np.asarray(X.to_numpy(), dtype=object)
    # A column called exactly "reference" or "test" is preferred to one with a synonym.
    reference = matching(names, ["reference"]) or matching(names, PAIR_NAMES["reference"])
    test = matching(names, ["test"]) or matching(names, PAIR_NAMES["test"])
    if len(reference) == len(test) == 1:
        return rows[:, reference + test]
    if len(names) != 2:
        raise ValueError(
            f"A DataFrame of pairs needs two columns, reference and test, but has {names!s:.200}."
        )
    is_swapped = reference == [1] or test == [0]
    return rows[:, ::-1] if is_swapped else rows


def _array_items(X: NDArray) -> list[tuple[Clip, ...]]:
    if X.ndim == 1:
        return [(X,)]
    if X.ndim == 3 and X.shape[1] == 2 and len(X):
        return [(reference, test) for reference, test in X]
    raise ValueError(
        f"An array of pairs has the shape (n_pairs, 2, n_samples), but X has {X.shape}. "
        "Pass single clips in a list."
    )
