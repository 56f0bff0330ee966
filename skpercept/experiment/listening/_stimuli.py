"""The audio of a listening test: listing its pairs, checking its files, and making what is played.

A reference and all of its tests are served with the same sample rate, channel count, length and
gain. Nothing but the sound itself can then tell a listener which condition is being played.
"""

import hashlib
import io
import os
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
from numpy.typing import NDArray

from skpercept._scoring import Analyser, Settings, matching_gain
from skpercept._utils import printable
from skpercept.audio import digest_of, load, peak_of
from skpercept.datasets import SystemPair, pair_systems, stem_of
from skpercept.exceptions import warn

StrPath = str | os.PathLike[str]
ProgressWrapper = Callable[[list[str]], Iterable[str]]

_MAX_DURATION_S = 120.0
_MIN_BROWSER_RATE_HZ, _MAX_BROWSER_RATE_HZ = 8_000, 96_000  # What Web Audio is sure to support.
_PCM_FULL_SCALE = 2**23  # 24 bits.
# Audio that would clip is always turned down. Above this peak (+12 dBFS), there is also a warning.
_WARNING_PEAK = 4.0


class _ListedPair(NamedTuple):
    """A pair as a table or the folders list it, before its files have been read."""

    reference: Path
    test: Path
    group: str | None
    condition: str | None


@dataclass(frozen=True)
class Stimulus:
    """An audio file that has been decoded and checked. Its samples are not kept in memory.

    ``sha256`` is the digest of the file. ``sound_key`` is the digest of its samples and their rate,
    which a lossless copy in another format shares.
    """

    path: Path
    sha256: str
    sound_key: tuple[str, int]
    sample_rate: int
    n_channels: int
    duration_s: float
    peak: float


@dataclass(frozen=True)
class PlaybackFormat:
    """How a reference and all of its tests are served."""

    sample_rate: int
    n_channels: int
    n_samples: int
    gain: float
    as_scored: bool


@dataclass(frozen=True)
class StimulusPair:
    """The reference and the test that a listener compares in one round."""

    reference: Stimulus
    test: Stimulus
    group: str | None
    condition: str | None
    playback: PlaybackFormat

    @property
    def is_hidden_reference(self) -> bool:
        return self.reference.sound_key == self.test.sound_key


def file_sha256(path: Path) -> str:
    """Return the digest by which a file is recognised after it has been moved or renamed."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def read_pairs(
    source: StrPath,
    system_dirs: Sequence[StrPath] = (),
    *,
    pair_by: str | None = None,
    hidden_references: bool = False,
    as_scored: bool = False,
    encoding: str | None = None,
    with_progress: ProgressWrapper = iter,
) -> list[StimulusPair]:
    """List the pairs and decode all their audio, so that a bad file is found before anyone listens.

    ``source`` is a table of pairs or, if there are ``system_dirs``, the folder of references.
    """
    if system_dirs:
        listed = _list_folders(source, system_dirs, pair_by)
    elif pair_by is None:
        listed = _list_table(source, encoding)
    else:
        raise ValueError("A pattern to pair files by is for folders. A table lists its own pairs.")
    listed = _without_repeats(listed, source)
    names = dict.fromkeys(str(path) for pair in listed for path in (pair.reference, pair.test))
    stimuli = {Path(name): _check_file(Path(name)) for name in with_progress(list(names))}
    if hidden_references:
        listed = list(_add_hidden_references(listed, stimuli, accept_copies=not system_dirs))

    # References that hold the same sound share one playback format, which the first one stands for.
    # The format must fit the others too, because a copy of a mono reference can have two channels.
    first_references: dict[tuple[str, int], Stimulus] = {}
    played_by_reference: dict[str, list[Stimulus]] = defaultdict(list)
    for pair in listed:
        reference, test = stimuli[pair.reference], stimuli[pair.test]
        first = first_references.setdefault(reference.sound_key, reference)
        played_by_reference[str(first.path)] += [reference, test]
    formats = {}
    reference_names = list(played_by_reference)
    # This step takes long only if the tests have to be aligned.
    for name in with_progress(reference_names) if as_scored else reference_names:
        reference, played = stimuli[Path(name)], played_by_reference[name]
        formats[reference.sound_key] = _playback_format(reference, played, as_scored)

    pairs = []
    for pair in listed:
        reference, test = stimuli[pair.reference], stimuli[pair.test]
        playback = formats[reference.sound_key]
        pairs.append(StimulusPair(reference, test, pair.group, pair.condition, playback))
    return pairs


def _list_table(table: StrPath, encoding: str | None) -> list[_ListedPair]:
    # This loads scikit-learn, which an export and a test of folders do not need.
    from skpercept.datasets import load_pairs

    if Path(table).is_dir():
        raise ValueError(
            f"{table} is a folder. If it holds the references, also give the folder of each "
            "system. Otherwise, give a table of pairs."
        )
    data = load_pairs(table, encoding=encoding)
    no_labels = [None] * len(data.pairs)
    groups = no_labels if data.groups is None else data.groups
    conditions = no_labels if data.conditions is None else data.conditions
    return [
        _ListedPair(_full_path(reference), _full_path(test), group, condition)
        for (reference, test), group, condition in zip(data.pairs, groups, conditions, strict=True)
    ]


def _list_folders(
    reference_dir: StrPath, system_dirs: Sequence[StrPath], pair_by: str | None
) -> list[_ListedPair]:
    unpaired: list[SystemPair] = []
    listed = []
    are_ids = Path(reference_dir).is_file()  # The ids of a Kaldi list have no extension.
    for pair in pair_systems(
        reference_dir, system_dirs, pair_by=pair_by, on_unpaired=unpaired.append
    ):
        if pair.error:
            raise ValueError(printable(f"{pair.error}."))
        group = pair.clip if are_ids else stem_of(pair.clip)
        reference, test = _full_path(pair.reference), _full_path(pair.test)
        listed.append(_ListedPair(reference, test, group, pair.system))
    for pair in unpaired:
        warnings.warn(printable(f"{pair.error}, and is left out of the test."), stacklevel=2)
    return listed


def _full_path(name: str) -> Path:
    """Resolve the folder of a file. A file that is itself a link keeps its own name."""
    if printable(name) != name:
        raise ValueError(
            f"The name of {printable(name)} is not UTF-8, so it cannot be written to a table of "
            "ratings. Rename the file."
        )
    return Path(name).parent.resolve() / Path(name).name


def _without_repeats(listed: list[_ListedPair], source: StrPath) -> list[_ListedPair]:
    unique: dict[tuple[Path, Path], _ListedPair] = {}
    for pair in listed:
        unique.setdefault((pair.reference, pair.test), pair)
    if len(unique) < len(listed):
        warnings.warn(
            f"{len(listed) - len(unique)} rows of {source} repeat an earlier row's pair. Each "
            "pair is in the test once, with the group and condition of its first row.",
            stacklevel=2,
        )
    return list(unique.values())


def _check_file(path: Path) -> Stimulus:
    samples, rate = load(path)
    duration_s = samples.shape[1] / rate
    if duration_s > _MAX_DURATION_S:
        raise ValueError(
            f"{path} lasts {duration_s:.0f} s, but a listening test takes clips of at most "
            f"{_MAX_DURATION_S:.0f} s. `skpercept degrade` cuts clips from whole tracks."
        )
    if len(samples) > 2:
        raise ValueError(
            f"{path} has {len(samples)} channels, but a listening test plays only mono or stereo. "
            "Mix it to stereo yourself, so that you know what the listeners hear."
        )
    return Stimulus(
        path=path,
        sha256=file_sha256(path),
        sound_key=(digest_of(samples), rate),
        sample_rate=rate,
        n_channels=len(samples),
        duration_s=duration_s,
        peak=peak_of(samples),
    )


def _add_hidden_references(
    listed: list[_ListedPair], stimuli: dict[Path, Stimulus], *, accept_copies: bool
) -> Iterator[_ListedPair]:
    """Yield the pairs, with a hidden reference before the first pair of each that lacks one.

    With ``accept_copies``, a test that is a copy of its reference serves as the hidden reference.
    That is right for a table. It is wrong for folders of systems, where such a copy only means that
    a system left the clip unchanged.
    """
    has_hidden_reference = set()
    for pair in listed:
        is_copy = stimuli[pair.reference].sound_key == stimuli[pair.test].sound_key
        if pair.reference == pair.test or (accept_copies and is_copy):
            has_hidden_reference.add(pair.reference)
    condition = "hidden reference" if any(pair.condition for pair in listed) else None
    for pair in listed:
        if pair.reference not in has_hidden_reference:
            has_hidden_reference.add(pair.reference)
            yield pair._replace(test=pair.reference, condition=condition)
        yield pair


def _playback_format(
    reference: Stimulus, played: list[Stimulus], as_scored: bool
) -> PlaybackFormat:
    """Return the smallest format in which nothing that is played is cut, mixed down or clipped."""
    stimuli = dict.fromkeys(played)
    highest_rate = max(stimulus.sample_rate for stimulus in stimuli)
    rate = int(np.clip(highest_rate, _MIN_BROWSER_RATE_HZ, _MAX_BROWSER_RATE_HZ))
    longest_s = max(stimulus.duration_s for stimulus in stimuli)

    def played_peak(stimulus: Stimulus) -> float:
        if as_scored and stimulus != reference:
            samples, notes = _read_as_scored(reference, stimulus, rate)
            for note in notes:
                warn(note)
            return peak_of(samples)
        if stimulus.sample_rate != rate:  # Resampling changes the peak.
            return peak_of(_read(stimulus, rate))
        return stimulus.peak

    peaks = {stimulus.path: played_peak(stimulus) for stimulus in stimuli}
    loudest = max(peaks, key=lambda path: peaks[path])
    if peaks[loudest] > _WARNING_PEAK:
        warn(
            f"{loudest} would play {20 * np.log10(peaks[loudest]):.0f} dB above full scale, so "
            f"{reference.path} and all of its tests are turned down by that much."
        )
    return PlaybackFormat(
        sample_rate=rate,
        n_channels=max(stimulus.n_channels for stimulus in stimuli),
        n_samples=round((reference.duration_s if as_scored else longest_s) * rate),
        gain=1 / max(peaks[loudest], 1.0),
        as_scored=as_scored,
    )


def render(pair: StimulusPair, role: str) -> bytes:
    """Return the ``"reference"`` or the ``"test"`` as a 24-bit WAV file in the playback format."""
    playback = pair.playback
    if role == "reference":
        samples = _read(pair.reference, playback.sample_rate)
    elif playback.as_scored:
        # A hidden reference is aligned too. Otherwise it would give itself away by loading faster.
        samples, _ = _read_as_scored(pair.reference, pair.test, playback.sample_rate)
    else:
        samples = _read(pair.test, playback.sample_rate)
    padded = np.zeros((playback.n_channels, playback.n_samples))
    padded[:, : samples.shape[1]] = samples[:, : playback.n_samples]
    # Each request gets new dither, at about -141 dBFS. A hidden reference therefore cannot be found
    # by comparing its checksum with that of the reference.
    dither = np.random.default_rng().triangular(-1, 0, 1, padded.shape)
    rounded = np.round(padded * (playback.gain * _PCM_FULL_SCALE) + dither)
    # soundfile writes the top 24 bits of each 32-bit integer.
    pcm = np.clip(rounded, -_PCM_FULL_SCALE, _PCM_FULL_SCALE - 1).astype(np.int32) << 8
    file = io.BytesIO()
    soundfile.write(file, pcm.T, playback.sample_rate, format="WAV", subtype="PCM_24")
    return file.getvalue()


def _read(stimulus: Stimulus, rate: int) -> NDArray[np.floating]:
    _check_unchanged(stimulus)
    samples, _ = load(stimulus.path, sample_rate=rate)
    return samples


def _read_as_scored(
    reference: Stimulus, test: Stimulus, rate: int
) -> tuple[NDArray[np.floating], Sequence[str]]:
    """Return the test aligned and level-matched to its reference, and the alignment's warnings."""
    _check_unchanged(reference)
    _check_unchanged(test)
    analyser = Analyser(Settings(sample_rate=rate, channels="stereo", follow_drift=True))
    aligned = analyser.align(reference.path, test.path)
    reference_samples, test_samples = aligned.read(0, aligned.reference.n_samples)
    return test_samples * matching_gain(reference_samples, test_samples, rate), aligned.test.notes


def _check_unchanged(stimulus: Stimulus) -> None:
    if file_sha256(stimulus.path) != stimulus.sha256:
        raise ValueError(
            f"{stimulus.path} has changed since the test started. Restore the original file."
        )
