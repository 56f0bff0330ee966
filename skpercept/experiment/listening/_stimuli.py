"""The audio that listeners get, in a form that says nothing about its condition."""

import hashlib
import io
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import soundfile
from numpy.typing import NDArray

from skpercept._scoring import lined_up, matching_gain
from skpercept.audio import AlignmentFeatures, align_test, load, open_signal, peak_of
from skpercept.exceptions import warn
from skpercept.experiment.listening._sources import Row, StrPath, list_rows

MAX_CLIP_S = 120.0
_BROWSER_RATES = (8_000, 96_000)
_FULL_SCALE = 2**23  # 24 bits
_FAR_TOO_LOUD = 4.0

Track = Callable[[list[str]], Iterable[str]]


@dataclass(frozen=True)
class Clip:
    """What one decoding of a file found."""

    path: Path
    sha256: str
    samples_sha256: str
    sample_rate: int
    n_channels: int
    duration_s: float
    peak: float


@dataclass(frozen=True)
class Form:
    """The shape in which a reference and all of its tests are served."""

    sample_rate: int
    n_channels: int
    n_samples: int
    as_scored: bool
    gain: float = 1.0


@dataclass(frozen=True)
class Pair:
    """What is rated in one round."""

    reference: Clip
    test: Clip
    group: str | None
    condition: str | None
    form: Form

    @property
    def is_hidden_reference(self) -> bool:
        return self.reference.samples_sha256 == self.test.samples_sha256


def file_sha256(path: Path) -> str:
    """The digest by which a file is recognised wherever it moves."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def read_pairs(
    source: StrPath,
    system_dirs: Sequence[StrPath] = (),
    *,
    hidden_references: bool = False,
    as_scored: bool = False,
    encoding: str | None = None,
    track: Track = iter,
) -> list[Pair]:
    """List the pairs and decode all of their audio, so that no listener meets a bad file."""
    rows = list_rows(source, system_dirs, encoding)
    files = list(dict.fromkeys(str(file) for row in rows for file in (row.reference, row.test)))
    clips = {Path(file): _inspect(Path(file)) for file in track(files)}
    if hidden_references:
        rows = list(_with_hidden_references(rows, clips, copies_count=not system_dirs))

    families: dict[str, list[tuple[Clip, Clip]]] = defaultdict(list)
    for row in rows:
        reference = clips[row.reference]
        families[reference.samples_sha256].append((reference, clips[row.test]))
    by_file = {str(family[0][0].path): key for key, family in families.items()}
    keys = map(by_file.__getitem__, track(list(by_file)) if as_scored else by_file)
    forms = {key: _common_form(families[key], as_scored) for key in keys}
    return [
        Pair(clips[first], clips[second], group, condition, forms[clips[first].samples_sha256])
        for first, second, group, condition in rows
    ]


def _inspect(path: Path) -> Clip:
    samples, rate = load(path)
    duration_s = samples.shape[1] / rate
    if duration_s > MAX_CLIP_S:
        raise ValueError(
            f"{path} lasts {duration_s:.0f} s, and a listening test takes clips of at most "
            f"{MAX_CLIP_S:.0f} s. `skpercept degrade` cuts clips from whole tracks."
        )
    if len(samples) > 2:
        raise ValueError(
            f"{path} has {len(samples)} channels, and the test is played on headphones. "
            "Mix it to stereo first, so that you know what the listeners hear."
        )
    distinct = samples[:1] if np.array_equal(samples[0], samples[-1]) else samples
    return Clip(
        path=path,
        sha256=file_sha256(path),
        samples_sha256=hashlib.sha256(
            f"{rate}{distinct.shape}".encode() + distinct.tobytes()
        ).hexdigest(),
        sample_rate=rate,
        n_channels=len(samples),
        duration_s=duration_s,
        peak=peak_of(samples),
    )


def _with_hidden_references(
    rows: list[Row], clips: dict[Path, Clip], *, copies_count: bool
) -> Iterator[Row]:
    """Put each reference, as its own test, before its first row, unless it has such a row.

    A copy counts as one in a table, but not among systems: one may leave some clips untouched.
    """
    done = {
        reference
        for reference, test, *_ in rows
        if reference == test
        or (copies_count and clips[reference].samples_sha256 == clips[test].samples_sha256)
    }
    condition = "hidden reference" if any(row.condition for row in rows) else None
    for row in rows:
        if row.reference not in done:
            done.add(row.reference)
            yield row._replace(test=row.reference, condition=condition)
        yield row


def _common_form(family: list[tuple[Clip, Clip]], as_scored: bool) -> Form:
    """The least form that holds what is played: nothing is cut, mixed down or clipped."""
    reference = family[0][0]
    clips = dict.fromkeys([reference, *(test for _, test in family)])
    rate = int(np.clip(max(clip.sample_rate for clip in clips), *_BROWSER_RATES))
    duration_s = reference.duration_s if as_scored else max(clip.duration_s for clip in clips)
    form = Form(rate, max(clip.n_channels for clip in clips), round(duration_s * rate), as_scored)

    def peak(clip: Clip) -> float:
        if as_scored and clip != reference:
            samples, notes = _as_scored(reference, clip, rate)
            for note in notes:
                warn(note)
            return peak_of(samples)
        # Resampling moves peaks.
        return clip.peak if clip.sample_rate == rate else peak_of(_as_it_is(clip, rate))

    loudest, highest = max(((clip, peak(clip)) for clip in clips), key=lambda each: each[1])
    if highest > _FAR_TOO_LOUD:
        warn(
            f"{loudest.path} would play {20 * np.log10(highest):.0f} dB past full scale, so "
            f"{reference.path} and all of its tests are turned down by that much."
        )
    return replace(form, gain=1 / max(highest, 1.0))


def _unchanged(clip: Clip) -> Path:
    if file_sha256(clip.path) != clip.sha256:
        raise ValueError(f"{clip.path} has changed since the test started. Put it back as it was.")
    return clip.path


def _as_it_is(clip: Clip, rate: int) -> NDArray[np.floating]:
    return load(_unchanged(clip), sample_rate=rate)[0]


def _as_scored(reference: Clip, test: Clip, rate: int) -> tuple[NDArray[np.floating], list[str]]:
    """The test on its reference's timeline and at its level, and what did not fit."""
    first, second = (
        open_signal(_unchanged(clip), sample_rate=rate, n_channels=2) for clip in (reference, test)
    )
    placed = align_test(
        AlignmentFeatures(first), second, align=True, max_delay_s=None, follow_drift=True
    )
    samples = lined_up(placed, 0, first.n_samples)
    return samples * matching_gain(first.read(0, first.n_samples), samples, rate), placed.notes


def render(pair: Pair, role: str) -> bytes:
    """The "reference" or "test" as 24-bit WAV, whose header and size depend on the form alone."""
    form = pair.form
    if role == "test" and form.as_scored:  # A hidden reference too, or it would arrive sooner.
        samples = _as_scored(pair.reference, pair.test, form.sample_rate)[0]
    else:
        samples = _as_it_is(pair.test if role == "test" else pair.reference, form.sample_rate)
    padded = np.zeros((form.n_channels, form.n_samples))
    padded[:, : samples.shape[1]] = samples[:, : form.n_samples]
    # Fresh dither, 141 dB down, so that no checksum matches a hidden reference to its original.
    dither = np.random.default_rng().triangular(-1, 0, 1, padded.shape)
    steps = np.round(padded * (form.gain * _FULL_SCALE) + dither)
    pcm = np.clip(steps, -_FULL_SCALE, _FULL_SCALE - 1).astype(np.int32) << 8
    file = io.BytesIO()
    soundfile.write(file, pcm.T, form.sample_rate, format="WAV", subtype="PCM_24")
    return file.getvalue()
