"""One pair's cost beside Zimtohrli's: in a loop, and as a whole process.

    pip install ".[benchmark]"
    python examples/benchmarks/speed.py MUSIC_FILE [OTHER_CHECKOUT]

The programs take turns, and each figure is a median over the rounds. In the loop, a pair is 8 s in
memory and time is CPU time; each program has a process of its own, so that another checkout of
skpercept can take part. It needs Linux or macOS.
"""

import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import soundfile
from scipy import signal

from skpercept.audio import load
from skpercept.audio.codecs import round_trip

N_ROUNDS = 15
READ = """import sys, soundfile
(a, rate), (b, _) = (soundfile.read(f, dtype="float32", always_2d=True) for f in sys.argv[1:])
"""
# A child's peak memory starts at its parent's, so a bare Python starts each program.
LAUNCH = """import os, sys, time
start = time.perf_counter()
usage = os.wait4(os.spawnv(os.P_NOWAIT, sys.executable, [sys.executable, *sys.argv[1:]]), 0)[2]
print(time.perf_counter() - start, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 977))
"""
ZIMTOHRLI = """import soxr, zimtohrli
peer, n_calls = zimtohrli.Pyohrli(), 1
def score():
    x, y = (c if rate == 48000 else soxr.resample(c, rate, 48000) for c in (a, b))
    return [peer.distance(p.copy(), q.copy()) for p, q in zip(x.T, y.T)]
"""
OURS = """import skpercept
a, b, n_calls = a.T.copy(), b.T.copy(), 20
def score():
    return skpercept.distance(a, b, sample_rate=rate, metric={!r})
"""
LOOP = """import time
for _ in sys.stdin:
    start = time.process_time()
    for _ in range(n_calls):
        score()
    print((time.process_time() - start) / n_calls, flush=True)
"""


def coded(sound, rate):
    late = ((0, 0), (rate // 43, 0))
    return np.pad(round_trip(sound, rate, codec="mp3", bitrate_kbps=64), late)


def vocoded(sound, rate):
    spectra = np.abs(signal.stft(sound, nperseg=512, noverlap=384)[2])
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random(spectra.shape))
    return signal.istft(spectra * phases, nperseg=512, noverlap=384)[1]


def write_pair(folder, rate, n_channels, seconds, damage):
    sound = np.tile(load(sys.argv[1], sample_rate=rate)[0], 9)[:n_channels, : seconds * rate]
    files = [str(Path(folder, name)) for name in ("reference.wav", "test.wav")]
    for file, clip in zip(files, (sound, damage(sound, rate)), strict=True):
        soundfile.write(file, clip.T, rate)
    return files


def time_loop(files):
    programs = {"Zimtohrli": (ZIMTOHRLI, {})}
    programs |= {
        name: (OURS.format(name), {}) for name in ("auditory", "auditory-v2", "auditory-v1", "bm")
    }
    if len(sys.argv) == 3:
        programs["other checkout"] = OURS.format("auditory"), {"PYTHONPATH": sys.argv[2]}
    with ExitStack() as stack:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        workers = [
            stack.enter_context(
                subprocess.Popen(
                    [sys.executable, "-P", "-c", READ + code + LOOP, *files],
                    env=os.environ | env,
                    **pipes,
                )
            )
            for code, env in programs.values()
        ]

        def turn(worker):
            print(file=worker.stdin, flush=True)
            return float(worker.stdout.readline())

        rounds = np.array([list(map(turn, workers)) for _ in range(N_ROUNDS + 1)])[1:]
    for name, times in zip(programs, rounds.T, strict=True):
        speed = np.median(rounds[:, 0] / times)
        print(f"  {name:<15}{1000 * np.median(times):7.1f} ms {speed:5.1f} x Zimtohrli's speed")


def time_processes(files):
    def run(*words):
        output = subprocess.check_output([sys.executable, "-c", LAUNCH, *words, *files])
        return list(map(float, output.split()[-2:]))

    programs = {
        "Zimtohrli": ("-c", READ + ZIMTOHRLI + "score()"),
        "compare": ("-m", "skpercept", "compare"),
    }
    rounds = np.array([[run(*words) for words in programs.values()] for _ in range(N_ROUNDS)])
    for name, (times, megabytes) in zip(programs, rounds.transpose(1, 2, 0), strict=True):
        shares = times / rounds[:, 0, 0]
        print(
            f"  {name:<15}{np.median(times):5.2f} s {np.median(shares):5.2f} x "
            f"(first run {shares[0]:.2f} x) {megabytes.max():4.0f} MB"
        )


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        print("Whole processes on 10 s of 44.1 kHz stereo WAV, wall time")
        time_processes(write_pair(folder, 44100, 2, 10, coded))
        for rate, n_channels, damage in (
            (48000, 1, coded),
            (44100, 2, coded),
            (16000, 1, coded),
            (48000, 1, vocoded),
        ):
            print(f"{rate} Hz, {n_channels} channels, {damage.__name__}")
            time_loop(write_pair(folder, rate, n_channels, 8, damage))
