"""The speed and memory of training, as ratios within one run. Run it on an idle machine.

    python examples/benchmarks/training.py [updates] [jobs] [memory] [--scale N]

Frames and ratings are synthetic. Their size is that of the data of Oh et al.: 480 clips of 128
frames, with five pairs for each clip.
"""

import argparse
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from skpercept import BMTransformer, LinearPerceptualMetric, ParametricBMMetric
from skpercept.hearing.membrane import exponents_at, make_membrane
from skpercept.metrics._paper.linear import LinearObjective
from skpercept.metrics._paper.parametric import MembraneObjective
from skpercept.metrics._paper.training import TrainingOptions, train

N_CLIPS, N_FRAMES, N_BANDS, BATCH = 480, 128, 96, 512
METRICS = {"linear": LinearPerceptualMetric, "parametric": ParametricBMMetric}


def rated_frames(n_clips):
    rng = np.random.default_rng(0)
    tilt_db = np.linspace(65, 10, N_BANDS, dtype=np.float32)
    pairs, ratings = [], []
    for _ in range(n_clips):
        reference_db = tilt_db + 10 * rng.standard_normal((N_FRAMES, N_BANDS), np.float32)
        for _ in range(5):
            low_db, high_db = rng.uniform(0, 4, 2).tolist()
            damage_db = np.repeat(np.float32([low_db, high_db]), N_BANDS // 2)
            test_db = reference_db + damage_db * rng.standard_normal(reference_db.shape, np.float32)
            pairs.append(20e-6 * 10 ** (np.stack([reference_db, test_db]) / 20))
            ratings.append(5 * low_db + 15 * high_db + rng.normal(0, 8))
    return pairs, np.array(ratings)


def cpu_ms(work, n_calls=1):
    """The CPU time of one call in ms, from the fastest of six rounds."""
    times = []
    for _ in range(6):
        start = time.process_time()
        for _ in range(n_calls):
            work()
        times.append(time.process_time() - start)
    return 1000 * min(times) / n_calls


def updates():
    sys.path.insert(0, str(Path(__file__).parents[2]))
    from tests.paper.plain import membrane_cost_and_gradient

    pairs, ratings = rated_frames(N_CLIPS)
    frames = np.concatenate([pair.swapaxes(0, 1) for pair in pairs])
    frames = np.ascontiguousarray(frames)
    first_rows = N_FRAMES * np.arange(len(pairs) + 1)
    split = np.arange(5, len(pairs)), np.arange(5)

    def update_ms(objective, initial, rows, n):
        """The time of one whole update: drawing a batch, copying it, the gradient and the step."""
        options = TrainingOptions(BATCH, 0.1, patience=n, tol=0, max_updates=n, validate_every=n)
        arguments = objective, initial, rows, first_rows, ratings
        return cpu_ms(lambda: train(*arguments, split=split, options=options, seed=0)) / n

    differences, matrix = frames[:, 1] - frames[:, 0], np.eye(N_BANDS, dtype=np.float32)
    batch = differences[:BATCH]
    bare = cpu_ms(lambda: (batch @ matrix.T).T @ batch, 500)
    ours = update_ms(LinearObjective(), matrix, differences, 1000)
    print(
        f"linear update {ours:.3f} ms, its two matrix products alone {bare:.3f} ms: "
        f"{ours / bare:.2f} times as long"
    )

    measured, levels_db = make_membrane(), np.linspace(0, 90, 21)
    membrane = measured._replace(
        levels_db=levels_db, exponents=exponents_at(levels_db, measured), scales=np.ones(N_BANDS)
    )
    rows = np.random.default_rng(0).integers(len(frames), size=BATCH)
    target = ratings[rows // N_FRAMES].astype(np.float32)
    plain = cpu_ms(lambda: membrane_cost_and_gradient(membrane, frames[rows], target), 5)
    objective = MembraneObjective(membrane)
    ours = update_ms(objective, objective.pack(membrane), frames, 100)
    print(
        f"parametric update {ours:.2f} ms, NumPy {plain:.1f} ms: {plain / ours:.1f} times as fast"
    )

    membrane_ms = cpu_ms(lambda: BMTransformer().transform(frames[:700]), 20)
    print(f"BM transform of 1,400 frames {membrane_ms:.2f} ms")


def jobs():
    pairs, ratings = rated_frames(N_CLIPS)
    for (name, kind), n_updates in zip(METRICS.items(), (4000, 1000), strict=True):
        kind(cv=2, max_updates=1).fit(pairs[:20], ratings[:20])  # Loads the kernels.
        seconds = []
        for n_jobs in (1, 2):
            metric = kind(max_updates=n_updates, patience=n_updates, n_jobs=n_jobs, random_state=0)
            start = time.perf_counter()
            metric.fit(pairs, ratings)
            seconds.append(time.perf_counter() - start)
        print(
            f"{name}, 9 trainings of {n_updates} updates: 1 job {seconds[0]:.1f} s, "
            f"2 jobs {seconds[1]:.1f} s: {seconds[0] / seconds[1]:.2f} times as fast"
        )


def fit_and_measure(name, n_clips):
    def peak_bytes():
        unit = 1 if sys.platform == "darwin" else 1024
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit

    METRICS[name](cv=2, max_updates=1).fit(*rated_frames(4))
    before = peak_bytes()
    pairs, ratings = rated_frames(n_clips)
    start = time.perf_counter()
    metric = METRICS[name](n_jobs=2, random_state=0).fit(pairs, ratings)
    seconds, size = time.perf_counter() - start, sum(pair.nbytes for pair in pairs)
    return (
        f"{name}, {len(pairs):,} pairs, default settings, 2 jobs: {seconds:.0f} s, "
        f"{metric.n_updates_.sum():,} updates, peak memory {(peak_bytes() - before) / size:.2f} "
        f"times the {size / 1e6:.0f} MB of frames, which it includes"
    )


def memory(scales):
    for scale in scales:
        for name in METRICS:
            # The peak memory of a process cannot be reset, so each fit gets a new process.
            with ProcessPoolExecutor(1, get_context("forkserver")) as process:
                print(process.submit(fit_and_measure, name, scale * N_CLIPS).result())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="updates, jobs or memory; all by default")
    parser.add_argument(
        "--scale",
        type=int,
        action="append",
        help="for memory, the multiple of 480 clips; 1 and 10 by default",
    )
    arguments = parser.parse_args()
    parts = arguments.parts or ["updates", "jobs", "memory"]
    if unknown := set(parts) - {"updates", "jobs", "memory"}:
        parser.error(f"there is no part {unknown.pop()}")
    sys.stdout.reconfigure(line_buffering=True)
    if "updates" in parts:
        with threadpool_limits(1):
            updates()
    if "jobs" in parts:
        jobs()
    if "memory" in parts:
        memory(arguments.scale or (1, 10))
