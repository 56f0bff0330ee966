"""The audio that listeners get, in a form that says nothing about its condition."""

import hashlib
import io
import os
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile

from skpercept.audio import load
from skpercept.datasets import load_pairs

MAX_CLIP_S = 120.0
_BROWSER_RATES = (8_000, 96_000)
_FULL_SCALE = 2**23  # 24 bits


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
    gain: float


@dataclass(frozen=True)
class Pair:
    """A row of the table."""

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
    table: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    track: Callable[[list[str]], Iterable[str]] = iter,
) -> list[Pair]:
    """Read a table and decode all of its audio, so that no listener meets a bad file."""
    data = load_pairs(table, encoding=encoding)
    files = list(dict.fromkeys(file for pair in data.pairs for file in pair))
    clips = {file: _inspect(Path(file)) for file in track(files)}

    families: dict[str, list[Clip]] = defaultdict(list)
    for reference, test in data.pairs:
        families[clips[reference].samples_sha256] += [clips[reference], clips[test]]
    forms = {key: _common_form(family) for key, family in families.items()}

    def label(column: Iterable[object] | None) -> list[str | None]:
        return [None] * len(data.pairs) if column is None else [str(cell) for cell in column]

    pairs: dict[tuple[Path, Path], Pair] = {}
    for files_of_pair, group, condition in zip(
        data.pairs, label(data.groups), label(data.conditions), strict=True
    ):
        first, second = (clips[file] for file in files_of_pair)
        pair = Pair(first, second, group, condition, forms[first.samples_sha256])
        pairs.setdefault((first.path, second.path), pair)
    if len(pairs) < len(data.pairs):
        warnings.warn(
            f"{len(data.pairs) - len(pairs)} rows of {table} repeat an earlier row's pair; each "
            "pair is in the test once, with the group and condition of its first row.",
            stacklevel=2,
        )
    return list(pairs.values())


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
        path=path.parent.resolve() / path.name,
        sha256=file_sha256(path),
        samples_sha256=hashlib.sha256(
            f"{rate}{distinct.shape}".encode() + distinct.tobytes()
        ).hexdigest(),
        sample_rate=rate,
        n_channels=len(samples),
        duration_s=duration_s,
        peak=float(np.abs(samples).max()),
    )


def _common_form(family: list[Clip]) -> Form:
    """The least form that holds each clip whole: nothing is cut, mixed down or clipped."""
    rate = int(np.clip(max(clip.sample_rate for clip in family), *_BROWSER_RATES))
    peak = max(
        clip.peak
        if clip.sample_rate == rate
        else float(np.abs(load(clip.path, sample_rate=rate)[0]).max())  # Resampling moves peaks.
        for clip in set(family)
    )
    return Form(
        sample_rate=rate,
        n_channels=max(clip.n_channels for clip in family),
        n_samples=round(max(clip.duration_s for clip in family) * rate),
        gain=1 / max(peak, 1.0),
    )


def render(clip: Clip, form: Form) -> bytes:
    """The clip as a 24-bit WAV file whose header and size depend on ``form`` alone."""
    if file_sha256(clip.path) != clip.sha256:
        raise ValueError(f"{clip.path} has changed since the test started. Put it back as it was.")
    samples = load(clip.path, sample_rate=form.sample_rate)[0][:, : form.n_samples]
    padded = np.zeros((form.n_channels, form.n_samples))
    padded[:, : samples.shape[1]] = samples
    # Fresh dither, 141 dB down, so that no checksum matches a hidden reference to its original.
    dither = np.random.default_rng().triangular(-1, 0, 1, padded.shape)
    steps = np.round(padded * (form.gain * _FULL_SCALE) + dither)
    pcm = np.clip(steps, -_FULL_SCALE, _FULL_SCALE - 1).astype(np.int32) << 8
    file = io.BytesIO()
    soundfile.write(file, pcm.T, form.sample_rate, format="WAV", subtype="PCM_24")
    return file.getvalue()
