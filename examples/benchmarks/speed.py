"""One pair's cost against Zimtohrli and ViSQOL, and the command's against importing sklearn.

    pip install ".[benchmark]"
    python examples/benchmarks/speed.py [MUSIC_FILE]

Pairs are 8 s of 48 kHz mono, in memory. Times are CPU time on one core: medians over rounds in
which the tools take turns.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile
import zimtohrli
from scipy import signal
from threadpoolctl import threadpool_limits
from visqol import VisqolApi

import skpercept
from skpercept.audio import load
from skpercept.audio.codecs import round_trip
from skpercept.experiment._demo_piece import demo_piece

RATE = 48000


def reference_clip():
    if len(sys.argv) > 1:
        return np.resize(load(sys.argv[1], sample_rate=RATE, mono=True)[0][0], 8 * RATE)
    piece = demo_piece(RATE)
    return np.concatenate([piece[0], piece[1, ::-1]])[: 8 * RATE]


def tests_of(reference):
    coded = round_trip(reference, RATE, codec="mp3", bitrate_kbps=64)
    spectra = np.abs(signal.stft(reference, nperseg=512, noverlap=384)[2])
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random(spectra.shape))
    vocoded = signal.istft(spectra * phases, nperseg=512, noverlap=384)[1][: len(reference)]
    return {
        "MP3, aligned": coded,
        "MP3, 23 ms late": np.append(np.zeros(1105, np.float32), coded),
        "random phases": vocoded.astype(np.float32),
    }


def medians(tools, clock, n_rounds):
    """Each tool is a function and how often to call it in a round."""
    times = {name: [] for name in tools}
    for _ in range(n_rounds + 1):
        for name, (run, n_calls) in tools.items():
            start = clock()
            for _ in range(n_calls):
                run()
            times[name].append((clock() - start) / n_calls)
    return {name: statistics.median(found[1:]) for name, found in times.items()}


def time_pair(reference, test):
    visqol, peer = VisqolApi(), zimtohrli.Pyohrli()
    visqol.create(mode="audio")
    wide = reference.astype(float), test.astype(float)
    tools = {
        "Zimtohrli": (lambda: peer.distance(reference, test), 1),
        "ViSQOL": (lambda: visqol.measure_from_arrays(*wide, sample_rate=RATE), 1),
        "auditory": (lambda: skpercept.distance(reference, test, sample_rate=RATE), 10),
        "bm": (lambda: skpercept.distance(reference, test, sample_rate=RATE, metric="bm"), 10),
    }
    times = medians(tools, time.process_time, 5)
    for name, seconds in times.items():
        speed = times["Zimtohrli"] / seconds
        print(f"  {name:<10}{1000 * seconds:8.1f} ms {speed:6.1f} x Zimtohrli's speed")


def time_processes(reference, test):
    def process(*words):
        return lambda: subprocess.run([sys.executable, *words], check=True, capture_output=True), 1

    with tempfile.TemporaryDirectory() as folder:
        files = [str(Path(folder, name)) for name in ("reference.wav", "test.wav")]
        for file, clip in zip(files, (reference, test), strict=True):
            soundfile.write(file, clip[: 2 * RATE], RATE)
        tools = {
            "import sklearn.pipeline": process("-c", "import sklearn.pipeline"),
            "skpercept compare": process("-m", "skpercept", "compare", *files),
            "skpercept --help": process("-m", "skpercept", "--help"),
        }
        times = medians(tools, time.perf_counter, 5)
    print("Whole processes, wall time")
    for name, seconds in times.items():
        print(f"  {name:<24}{seconds:6.2f} s {seconds / times['import sklearn.pipeline']:5.2f} x")


if __name__ == "__main__":
    clip = reference_clip()
    tests = tests_of(clip)
    time_processes(clip, tests["MP3, 23 ms late"])
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    with threadpool_limits(1):
        for title, test in tests.items():
            print(title)
            time_pair(clip, test)
