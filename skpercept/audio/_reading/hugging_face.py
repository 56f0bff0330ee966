"""The values of an audio column in Hugging Face's ``datasets``, recognised without importing it.

- Before version 4, a decoded value is a dict with ``array``, ``sampling_rate`` and ``path``.
- From version 4, it is a torchcodec ``AudioDecoder`` that also answers to the first two keys.
- With ``decode=False``, and in Parquet files, it is a dict with ``bytes`` and ``path``.
"""

from collections.abc import Mapping
from typing import Any, Protocol, TypeAlias, TypeGuard

from skpercept.audio._reading.files import AudioFile, is_path, source_name


class AudioDecoder(Protocol):
    def get_all_samples(self) -> Any: ...


AudioValue: TypeAlias = Mapping[str, Any] | AudioDecoder


def is_file_dict(clip: object) -> TypeGuard[Mapping[str, Any]]:
    """Return whether the clip is a dict that holds a file's bytes, or else its path."""
    # A path with no key "bytes" may be in a whole row, whose other columns select a part of it.
    if not isinstance(clip, Mapping) or "bytes" not in clip or clip.get("array") is not None:
        return False
    return clip["bytes"] is not None or clip.get("path") is not None


def file_of(clip: Mapping[str, Any], role: str) -> AudioFile:
    """Return the file in such a dict. Where there are bytes, the path is only their name."""
    content, path = clip["bytes"], clip.get("path")
    if content is None:
        return AudioFile(clip["path"])
    if isinstance(content, bytes) and is_path(content):
        content = bytearray(clip["bytes"])  # Unlike bytes, this is never taken for a path.
    return AudioFile(content, name=source_name(path if is_path(path) else content, role))


def is_decoder(clip: Any) -> bool:
    """Return whether the clip is an object that decodes its samples when it is asked for them."""
    if hasattr(clip, "get_all_samples"):
        return True
    if hasattr(clip, "__len__") or not hasattr(clip, "__getitem__"):
        return False
    try:
        return clip["sampling_rate"] is not None
    except (LookupError, TypeError, ValueError):
        return False


def has_samples(clip: object) -> bool:
    """Return whether the clip is a decoder, a decoder's result, or a dict of samples and a rate."""
    if isinstance(clip, Mapping):
        return clip.get("array") is not None and clip.get("sampling_rate") is not None
    return _is_decoder_result(clip) or is_decoder(clip)


def samples_and_rate(clip: Any) -> tuple[object, float]:
    """Return the samples and the rate of a clip for which ``has_samples`` is true."""
    # A decoder's ["array"] is the mean of its channels, so it is used only as a last resort.
    if hasattr(clip, "get_all_samples"):
        try:
            clip = clip.get_all_samples()
        except RuntimeError as error:
            cause = str(error).partition("\n")[0]
            raise ValueError(f"An audio decoder cannot decode its file: {cause:.200}") from error
    if _is_decoder_result(clip):
        return clip.data, clip.sample_rate
    return clip["array"], clip["sampling_rate"]


def _is_decoder_result(clip: object) -> bool:
    """Return whether the clip is like torchcodec's ``AudioSamples``."""
    return hasattr(clip, "data") and hasattr(clip, "sample_rate") and not hasattr(clip, "__len__")
