"""Finding the hidden references of a listening test: the pairs whose test is their reference.

Every metric gives such a pair a distance of 0, and attentive listeners give it the best score. So
these pairs raise the correlation of any metric, also of one that fails on all the other pairs.
"""

import os
import warnings
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed
from numpy.typing import NDArray

from skpercept._utils import Message, first_few, printable
from skpercept.audio import Clip, digest_of, has_rate, is_file, is_path, is_pipe, load

_ADVICE = {
    "--keep-hidden-references": (
        "To keep them, use --keep-hidden-references (keep_hidden_references=True in evaluate)."
    )
}
# `load` needs a rate for a bare array. Nothing is resampled, so any valid rate will do.
_PLACEHOLDER_RATE_HZ = 48000


def leave_out_hidden_references(
    pairs: Sequence[tuple[Clip, Clip]],
    conditions: Sequence[str] | None,
    *,
    n_jobs: int | None = None,
) -> NDArray[np.intp]:
    """Return the positions of the pairs that are not hidden references, and warn of the others.

    The audio decides, and not the name of the condition. So a clip that a system left untouched
    is left out too, and that system is judged on its other clips.
    """
    is_hidden = _find_hidden_references(pairs, n_jobs)
    if is_hidden.all():
        statement = f"All {len(pairs)} pairs are hidden references: each test is its reference."
        raise ValueError(Message(statement, _ADVICE))
    if is_hidden.any():
        message = Message(_describe(is_hidden, conditions), _ADVICE, kind="hidden-references")
        warnings.warn(message, stacklevel=4)
    return np.flatnonzero(~is_hidden)


def _describe(is_hidden: NDArray[np.bool_], conditions: Sequence[str] | None) -> str:
    positions = np.flatnonzero(is_hidden).tolist()
    text = (
        f"Hidden references are left out: {len(positions)} of {len(is_hidden)} pairs. Their test "
        "is the same audio as their reference, which makes any metric look better than it is."
    )
    if conditions is None:
        return f"{text} Their positions, counted from 0: {first_few(list(map(str, positions)))}."
    n_pairs = Counter(map(str, conditions))
    n_hidden = Counter(str(conditions[position]) for position in positions)
    counts = [
        f"{count} of {n_pairs[name]} " + (f"in {name!r}" if name else "with no condition")
        for name, count in n_hidden.most_common()
    ]
    return printable(f"{text} By condition: {first_few(counts)}.")


class _Fingerprint(NamedTuple):
    """What identifies a clip's decoded audio. A bare array has no sample rate."""

    samples_sha256: str
    sample_rate: int | None


def _find_hidden_references(
    pairs: Sequence[tuple[Clip, Clip]], n_jobs: int | None
) -> NDArray[np.bool_]:
    """For each pair, whether its two clips are one file or decode to the same samples."""
    clips = {_identity(clip): clip for pair in pairs for clip in pair}
    # The decoder's warnings are given later, when a metric reads the clip.
    with warnings.catch_warnings(action="ignore"):
        # Threads, because an open file cannot be sent to another process.
        in_threads = Parallel(n_jobs=n_jobs, require="sharedmem")
        fingerprints = in_threads(delayed(_fingerprint)(clip) for clip in clips.values())
    by_identity = dict(zip(clips, fingerprints, strict=True))
    is_hidden = np.zeros(len(pairs), dtype=bool)
    for position, pair in enumerate(pairs):
        reference, test = map(_identity, pair)
        is_hidden[position] = reference == test or _same(by_identity[reference], by_identity[test])
    return is_hidden


def _identity(clip: Clip) -> Hashable:
    """A key that is equal for two paths to one file, and for one object that is given twice."""
    if not is_path(clip):
        return id(clip)
    try:
        return os.path.normcase(os.path.realpath(os.fsdecode(clip)))
    except ValueError:  # The path holds a null character.
        return os.fsdecode(clip)


def _fingerprint(clip: Clip) -> _Fingerprint | None:
    """Return None for a clip that cannot be read. A metric that needs it reports the cause."""
    if is_path(clip) and is_pipe(clip):  # Reading it here would leave nothing for the metrics.
        return None
    is_bare_array = not (is_file(clip) or has_rate(clip))
    try:
        samples, rate = load(clip, sample_rate=_PLACEHOLDER_RATE_HZ if is_bare_array else None)
    except (OSError, ValueError):
        return None
    return _Fingerprint(digest_of(samples), None if is_bare_array else rate)


def _same(reference: _Fingerprint | None, test: _Fingerprint | None) -> bool:
    if reference is None or test is None or reference.samples_sha256 != test.samples_sha256:
        return False
    # The same samples at another rate have another pitch.
    rates = (reference.sample_rate, test.sample_rate)
    return None in rates or rates[0] == rates[1]
