"""Batch scoring: the gain from a second job, the cost of a pair, and memory over 10,000 pairs.

Run it on an idle machine: python examples/benchmarks/batch.py
It needs psutil, which the dask extra installs.
"""

import argparse
import contextlib
import itertools
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import soundfile

RATE = 48000
N_REFERENCES = 4
N_TESTS_EACH = 5


def write_audio(folder, seconds):
    """Bursts of noise with noisier copies, as WAV files. Returns the table's rows."""
    rng, rows = np.random.default_rng(0), []
    for clip in range(N_REFERENCES):
        envelope = np.repeat(rng.uniform(size=round(seconds * 10)) ** 2, RATE // 10)
        sound = 0.1 * envelope * rng.standard_normal(len(envelope))
        reference = f"{seconds}s_{clip}.wav"
        soundfile.write(folder / reference, sound, RATE)
        for step in range(N_TESTS_EACH):
            test = f"{seconds}s_{clip}_{step}.wav"
            noise = 0.001 * 2**step * rng.standard_normal(len(sound))
            soundfile.write(folder / test, sound + noise, RATE)
            rows.append(f"{reference},{test}\n")
    return rows


def start_batch(folder, rows, n_pairs, n_jobs, metric):
    table, results = folder / "pairs.csv", folder / "results.csv"
    table.write_text("reference,test\n" + "".join(itertools.islice(itertools.cycle(rows), n_pairs)))
    results.unlink(missing_ok=True)
    words = ["batch", table, "-o", results, "--jobs", str(n_jobs), "--metric", metric]
    return psutil.Popen([sys.executable, "-m", "skpercept", *words], stderr=subprocess.PIPE)


def watch(process, results):
    """The command's seconds, and samples of (seconds, rows, CPU seconds, MB) with its workers."""
    start, samples = time.perf_counter(), []
    while process.poll() is None:
        with contextlib.suppress(psutil.NoSuchProcess, FileNotFoundError):
            family = [process, *process.children()]
            cpu_s = sum(sum(member.cpu_times()[:2]) for member in family)
            memory_mb = sum(member.memory_info().rss for member in family) / 1e6
            n_rows = results.read_bytes().count(b"\n") - 1
            samples.append((time.perf_counter() - start, n_rows, cpu_s, memory_mb))
        with contextlib.suppress(psutil.TimeoutExpired):
            process.wait(0.2)
    if process.returncode:
        sys.exit(process.stderr.read().decode())
    return time.perf_counter() - start, np.array(samples)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--metric", default="auditory")
    parser.add_argument("--pairs", type=int, default=4000, help="8 s pairs, for speed")
    parser.add_argument("--short-pairs", type=int, default=10_000, help="0.5 s pairs, for memory")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        long_rows, short_rows = write_audio(folder, 8), write_audio(folder, 0.5)

        def run(rows, n_pairs, n_jobs):
            process = start_batch(folder, rows, n_pairs, n_jobs, options.metric)
            total_s, samples = watch(process, folder / "results.csv")
            steady = samples[(samples[:, 1] > 0.1 * n_pairs) & (samples[:, 1] < n_pairs)]
            return total_s, steady

        run(long_rows, 2, 1)  # Fills the cache of compiled kernels.
        print(f"{options.pairs} pairs of 8 s at 48 kHz, {N_TESTS_EACH} tests for each reference")
        times_s = []
        for n_jobs in (1, 2):
            total_s, steady = run(long_rows, options.pairs, n_jobs)
            wall_s, n_rows, cpu_s, _ = steady[-1] - steady[0]
            times_s.append((total_s, wall_s / n_rows))
            print(
                f"  {n_jobs} job(s): {total_s:.1f} s in all; once started, "
                f"{1000 * cpu_s / n_rows:.2f} ms of CPU a pair on {cpu_s / wall_s:.2f} cores, "
                f"or {1e6 * cpu_s / n_rows / 3600:.1f} core-hours for a million"
            )
        whole, started = np.divide(*times_s)
        print(f"  2 jobs against 1: {whole:.2f} times as fast in all, {started:.2f} once started")

        print(f"{options.short_pairs} pairs of 0.5 s, memory of all processes")
        for n_jobs in (1, 2):
            _, steady = run(short_rows, options.short_pairs, n_jobs)
            (_, early_rows, _, early_mb), (_, late_rows, _, late_mb) = steady[0], steady[-1]
            print(
                f"  {n_jobs} job(s): {early_mb:.0f} MB at pair {early_rows:.0f}, {late_mb:.0f} MB "
                f"at pair {late_rows:.0f}: {late_mb / early_mb:.3f} times"
            )


if __name__ == "__main__":
    main()
