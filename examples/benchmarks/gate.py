"""Derive the gate's tolerances for an encoder, and try them on broken and on harmless builds.

    python examples/benchmarks/gate.py MUSIC_DIR SPEECH_DIR [METRIC]

MUSIC_DIR holds stereo files, and the speech is the reference.flac files under SPEECH_DIR. Each
file must last 7 s. A project is one encoder with its clips, and a build is its output for all of
them. The tolerances come from the first half of each file. The builds that judge them use the
second half, and other shifts. It takes about two minutes.
"""

import math
import sys
import tempfile
import warnings
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import soundfile
import soxr
from scipy import signal
from typer.testing import CliRunner

from skpercept import AudioWarning, score_batch
from skpercept.audio import load
from skpercept.audio.codecs import round_trip
from skpercept.cli import app

RATE = 48000
CLIP_SAMPLES = round(3.5 * RATE)
BUFFER_SAMPLES = round(0.02 * RATE)
N_TALKERS = 8
MUSIC_ENCODERS = [("opus", 64), ("mp3", 128), ("aac", 96)]  # With the bitrate in kbps.
SPEECH_ENCODERS = [("opus", 24), ("aac", 32)]
NOISE_SHIFTS = (1, 4, 9, 16)  # In samples.
# A tolerance is this multiple of the largest rise that was measured, rounded up to a whole percent.
MARGIN = 1.5
# These two are round values, far above what a shift of a few samples causes.
FIXED_TOLERANCES = "--level-tolerance 0.5 --delay-tolerance 1"


@dataclass
class Project:
    """An encoder with its clips, each of shape (n_channels, n_samples), and a folder to work in."""

    codec: str
    bitrate_kbps: float
    clips: list
    folder: Path
    metric: str

    def encoded(self, change=lambda clip: clip, bitrate_factor=1):
        options = {"codec": self.codec, "bitrate_kbps": self.bitrate_kbps * bitrate_factor}
        return [round_trip(change(clip), RATE, **options) for clip in self.clips]

    @cached_property
    def good_build(self):
        return self.encoded()

    def in_all(self, change):
        return [change(output) for output in self.good_build]

    def in_one(self, change, rng):
        build, index = list(self.good_build), rng.integers(len(self.clips))
        build[index] = change(build[index])
        return build

    def write(self, name, build):
        folder = self.folder / name
        folder.mkdir(parents=True, exist_ok=True)
        for index, output in enumerate(build):
            soundfile.write(folder / f"{index}.wav", output.T, RATE, "FLOAT")
        return folder

    def score(self, build, output=None):
        folders = self.folder / "originals", self.write("coded", build)
        return score_batch(*folders, output=output, metric=self.metric, follow_drift=False)

    def make_baseline(self):
        self.write("originals", self.clips)
        return self.score(self.good_build, self.folder / "baseline.csv")

    def passes(self, build, options):
        folders = self.folder / "originals", self.write("coded", build)
        words = ["batch", *folders, "--baseline", self.folder / "baseline.csv", "--jobs", 1]
        result = CliRunner().invoke(
            app, [*map(str, words), *options.split()], catch_exceptions=False
        )
        if result.exit_code > 1:
            sys.exit(result.stderr)
        return result.exit_code == 0


def delayed(sound, n_samples):
    return np.pad(sound, [(0, 0), (n_samples, 0)])


def filtered(sound, kind, cutoff_hz):
    return signal.sosfiltfilt(signal.butter(8, cutoff_hz, kind, fs=RATE, output="sos"), sound)


def quantised(sound, n_bits):
    return np.round(sound * 2 ** (n_bits - 1)) / 2 ** (n_bits - 1)


def loudest_buffer(sound):
    """The start of the 20 ms with the most energy, so that a fault does not fall into a pause."""
    starts = range(BUFFER_SAMPLES, sound.shape[1] - BUFFER_SAMPLES, BUFFER_SAMPLES)
    return max(starts, key=lambda start: np.square(sound[:, start : start + BUFFER_SAMPLES]).sum())


def with_click(sound, rng):
    clicked, start = sound.copy(), rng.integers(RATE // 2, sound.shape[1] - RATE // 2)
    clicked[:, start : start + 4] += 0.5
    return clicked


def with_dropout(sound):
    dropped, start = sound.copy(), loudest_buffer(sound)
    dropped[:, start : start + BUFFER_SAMPLES] = 0
    return dropped


def with_repeated_buffer(sound):
    start = loudest_buffer(sound)
    return np.hstack([sound[:, : start + BUFFER_SAMPLES], sound[:, start:]])


def harmless_builds(project, rng):
    dither = rng.triangular(-1, 0, 1, project.clips[0].shape) / 2**15
    yield "input shifted by 2 samples", project.encoded(lambda x: delayed(x, 2))
    yield "input shifted by 23 samples", project.encoded(lambda x: delayed(x, 23))
    yield "input dithered at 16 bits", project.encoded(lambda x: x + dither)
    yield "input 0.1 dB quieter", project.encoded(lambda x: x * 10 ** (-0.1 / 20))
    yield "input's polarity inverted", project.encoded(lambda x: -x)
    yield "bitrate 25% higher", project.encoded(bitrate_factor=1.25)
    yield "output rounded to 16 bits", project.in_all(lambda y: quantised(y, 16))
    yield "40 ms of padding", project.in_all(lambda y: np.pad(y, [(0, 0), (0, 1920)]))


def broken_builds(project, rng):
    in_all, is_stereo = project.in_all, len(project.clips[0]) == 2
    noise = rng.standard_normal(project.clips[0].shape)
    hum = np.sin(2 * np.pi * 100 * np.arange(CLIP_SAMPLES) / RATE) * math.sqrt(2)
    yield "half the bitrate", project.encoded(bitrate_factor=0.5)
    yield "treble lost", in_all(lambda y: filtered(y, "lowpass", 7000 if is_stereo else 4000))
    yield "bass lost below 200 Hz", in_all(lambda y: filtered(y, "highpass", 200))
    yield "20 ms more latency", in_all(lambda y: delayed(y, BUFFER_SAMPLES))
    yield "3 dB quieter", in_all(lambda y: y * 10 ** (-3 / 20))
    yield "clipped at half the peak", in_all(lambda y: y.clip(-abs(y).max() / 2, abs(y).max() / 2))
    yield "hiss at -30 dB", in_all(lambda y: y + noise * y.std() * 10 ** (-30 / 20))
    yield "hum at -20 dB", in_all(lambda y: y + hum * y.std() * 10 ** (-20 / 20))
    yield "output rounded to 8 bits", in_all(lambda y: quantised(y, 8))
    yield "44.1 kHz played at 48", in_all(lambda y: soxr.resample(y.T, RATE, 44100).T)
    yield "echo at -12 dB", in_all(lambda y: y + delayed(y, 4800)[:, :CLIP_SAMPLES] / 4)
    yield "last 100 ms cut", in_all(lambda y: y[:, :-4800])
    yield "first 50 ms cut", in_all(lambda y: y[:, 2400:])
    in_one = {
        "a click": lambda y: with_click(y, rng),
        "a dropout of 20 ms": with_dropout,
        "a repeated 20 ms": with_repeated_buffer,
        "100 ms of noise appended": lambda y: np.hstack([y, 0.2 * noise[:, :4800]]),
        "silence": lambda y: 0 * y,
    }
    for kind, change in in_one.items():
        yield f"{kind}, in one file", project.in_one(change, rng)
    if is_stereo:
        yield "channels swapped", in_all(lambda y: y[::-1])
        yield "folded to mono", in_all(lambda y: y.mean(axis=0, keepdims=True).repeat(2, axis=0))
        yield "one channel silent", in_all(lambda y: y * [[1], [0]])
        yield "one channel inverted", in_all(lambda y: y * [[1], [-1]])


def measure_noise(projects):
    """Return the largest rises of one distance and of the mean, in percent."""
    largest_rises = []
    for project in projects:
        old = np.array([row.distance for row in project.make_baseline()])
        builds = (project.encoded(lambda x, n=shift: delayed(x, n)) for shift in NOISE_SHIFTS)
        new = np.array([[row.distance for row in project.score(build)] for build in builds])
        rises = 100 * ((new / old).max() - 1), 100 * (new.mean(axis=1).max() / old.mean() - 1)
        name = project.folder.name
        print(f"  {name}: one file rose by up to {rises[0]:.1f}%, and the mean by {rises[1]:.1f}%")
        largest_rises.append(rises)
    return np.max(largest_rises, axis=0)


def judge(projects, builds_of, options, should_pass):
    n_builds, misjudged = defaultdict(int), defaultdict(list)
    rng = np.random.default_rng(0)
    for project in projects:
        for kind, build in builds_of(project, rng):
            n_builds[kind] += 1
            if project.passes(build, options) != should_pass:
                misjudged[kind].append(project.folder.name)
    n_all = sum(n_builds.values())
    n_right = n_all - sum(map(len, misjudged.values()))
    outcome = "harmless builds passed" if should_pass else "broken builds failed"
    print(f"{n_right} of {n_all} {outcome} ({n_right / n_all:.1%}), of {len(n_builds)} kinds")
    for kind, names in misjudged.items():
        print(f"  misjudged: {kind}: {', '.join(names)}")


def make_projects(materials, half, folder, metric):
    projects = []
    for material, (sounds, encoders) in materials.items():
        clips = [sound[:, half * CLIP_SAMPLES : (half + 1) * CLIP_SAMPLES] for sound in sounds]
        for codec, kbps in encoders:
            name = f"{material}-{codec}-{kbps}"
            projects.append(Project(codec, kbps, clips, folder / str(half) / name, metric))
    return projects


def main(music_dir, speech_dir, metric="auditory"):
    talkers = sorted(Path(speech_dir).rglob("reference.flac"))
    talkers = [file for file in talkers if soundfile.info(file).duration >= 7]
    talkers = talkers[:: max(1, len(talkers) // N_TALKERS)][:N_TALKERS]
    music, speech = (
        [load(file, sample_rate=RATE)[0] for file in files]
        for files in (sorted(Path(music_dir).iterdir()), talkers)
    )
    materials = {"music": (music, MUSIC_ENCODERS), "speech": (speech, SPEECH_ENCODERS)}
    with tempfile.TemporaryDirectory() as folder:
        print("Noise, from the same encoder on shifted input:")
        noise = measure_noise(make_projects(materials, 0, Path(folder), metric))
        each, mean = np.ceil(MARGIN * noise)
        options = f"--tolerance {each:g}% --mean-tolerance {mean:g}% {FIXED_TOLERANCES}"
        options += " --strict --no-follow-drift"
        projects = make_projects(materials, 1, Path(folder), metric)
        for project in projects:
            rows = project.make_baseline()
        print(f"The gate, with {rows[0].metric}: {options}")
        judge(projects, harmless_builds, options, should_pass=True)
        judge(projects, broken_builds, options, should_pass=False)


if __name__ == "__main__":
    if len(sys.argv) not in (3, 4):
        sys.exit(__doc__)
    warnings.simplefilter("ignore", AudioWarning)
    main(*sys.argv[1:])
