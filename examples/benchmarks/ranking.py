"""Measure how often a ranking names a false winner, its cost, and its agreement with listeners.

python examples/benchmarks/ranking.py winners
python examples/benchmarks/ranking.py cost
python examples/benchmarks/ranking.py listeners FOLDER   # it holds */ratings.csv
python examples/benchmarks/ranking.py gaps FOLDER --metric auditory-v1
"""

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import soundfile
from scipy.stats import spearmanr

import skpercept
from skpercept.comparison import Scorer
from skpercept.ranking import GAP_LIMITS
from skpercept.ranking._statistics import gaps_between, winner

RATE = 48000
N_SYSTEMS = 5
N_RUNS = 10_000
# Each gives random factors by which the systems' distances differ from the clip's typical one.
SCATTERS = {
    "normal": lambda rng, shape: 1 + 0.1 * rng.standard_normal(shape),
    "skewed": lambda rng, shape: rng.lognormal(0, 0.5, shape),
    "outliers": lambda rng, shape: rng.lognormal(0, 0.1, shape) + 3 * (rng.random(shape) < 0.05),
}


def winners(_):
    print(f"Equal systems: the highest share of {N_RUNS} runs, of {', '.join(SCATTERS)} scatter")
    print("clips  systems  a winner  any two told apart")
    rng = np.random.default_rng(0)
    for n_clips, n_systems in itertools.product((5, 10, 30, 200), (2, 3, 5, 10)):
        names, counts = list(map(str, range(n_systems))), np.zeros((len(SCATTERS), 2))
        for (kind, scatter), _ in itertools.product(enumerate(SCATTERS.values()), range(N_RUNS)):
            run = rng.lognormal(2, 0.3, (n_clips, 1)) * scatter(rng, (n_clips, n_systems))
            gaps = gaps_between(names, run[:, np.argsort(run.mean(axis=0))])
            counts[kind] += winner(gaps) is not None, any(gap.is_clear for gap in gaps)
        won, apart = counts.max(axis=0) / N_RUNS
        print(f"{n_clips:5}  {n_systems:7}  {won:8.1%}  {apart:18.1%}", flush=True)


def write_folders(root, n_clips):
    """Bursts of noise, 4 s long, and noisier copies. After ten clips, the files repeat."""
    rng, folders = np.random.default_rng(0), [root / str(n) for n in range(N_SYSTEMS + 1)]
    for clip in range(n_clips):
        sound = 0.1 * np.repeat(rng.uniform(size=40) ** 2, RATE // 10) * rng.normal(size=4 * RATE)
        for step, folder in enumerate(folders):
            folder.mkdir(parents=True, exist_ok=True)
            if clip < 10:
                noise = 0.002 * step * rng.normal(size=len(sound))
                soundfile.write(folder / f"{clip}.wav", sound + noise, RATE)
            else:
                os.link(folder / f"{clip % 10}.wav", folder / f"{clip}.wav")
    return folders


def run(*words):
    """The CPU seconds and the peak MB of a command with one job. This needs Linux."""
    command = [sys.executable, "-m", "skpercept", *words, "--jobs", "1"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{command} failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1000


def cost(_):
    with tempfile.TemporaryDirectory() as name:
        for n_clips in (30, 300):
            references, *systems = write_folders(Path(name, str(n_clips)), n_clips)
            page = Path(name, "page.html")
            batches_s = sum(run("batch", references, system)[0] for system in systems)
            rank_s, rank_mb = run("rank", references, *systems)
            report_s, report_mb = run("rank", references, *systems, "--report", page)
            print(
                f"{n_clips} clips: ranking {N_SYSTEMS} systems takes {rank_s / batches_s:.2f} of "
                f"the CPU time of {N_SYSTEMS} batches ({batches_s:.1f} s), and {rank_mb:.0f} MB; "
                f"with a report of {page.stat().st_size / 1e6:.1f} MB, "
                f"{report_s / batches_s:.2f} and {report_mb:.0f} MB",
                flush=True,
            )


def listeners(options):
    """Rank each set of three or more systems that were rated on the same five or more clips."""
    print("test              systems  clips  Spearman  same first  told apart  in listeners' order")
    totals = np.zeros(3, dtype=int)
    for table in sorted(options.folder.glob("*/ratings.csv")):
        ratings = skpercept.load_ratings(table)
        rated = {}
        for clip, system, target in zip(
            ratings.groups, ratings.conditions, ratings.target, strict=True
        ):
            rated.setdefault(clip, {})[system] = target
        sets = [tuple(sorted(systems)) for systems in rated.values()]
        for systems in dict.fromkeys(s for s in sets if len(s) > 2 and sets.count(s) >= 5):
            with warnings.catch_warnings(action="ignore"):
                ranking = skpercept.rank(table, conditions=systems, metric=options.metric)
            heard = {
                system.name: np.mean([rated[clip][system.name] for clip in ranking.clips])
                for system in ranking.systems
            }
            rho = spearmanr(range(len(heard)), list(heard.values())).statistic
            clear = [gap for gap in ranking.gaps if gap.is_clear]
            n_agreed = sum(heard[gap.better] < heard[gap.worse] for gap in clear)
            totals += len(ranking.gaps), len(clear), n_agreed
            print(
                f"{table.parent.name:17} {len(heard):7} {len(ranking.clips):6} {rho:9.2f} "
                f"{min(heard, key=heard.get) == ranking.systems[0].name!s:>11} "
                f"{len(clear):5} of {len(ranking.gaps):2} {n_agreed:20}",
                flush=True,
            )
    print("Of {} pairs of systems, {} were told apart, {} in the listeners' order".format(*totals))


def gaps(options):
    """How often listeners preferred the closer of two versions of a clip, by the size of the gap.

    Every two versions of a clip count once, unless the listeners gave both the same mean score.
    """
    scorer = Scorer(options.metric)
    n_cases, n_agreed = np.zeros((2, len(GAP_LIMITS) + 1), dtype=int)
    for table in sorted(options.folder.glob("*/ratings.csv")):
        ratings = skpercept.load_ratings(table)
        for clip in dict.fromkeys(ratings.groups):
            versions = np.flatnonzero(ratings.groups == clip)
            if len(versions) < 2:
                continue
            distances = [scorer.result(*ratings.pairs[pair]).distance for pair in versions]
            in_order = sorted(zip(distances, ratings.target[versions], strict=True))
            for (near, near_target), (far, far_target) in itertools.combinations(in_order, 2):
                if near_target != far_target and near < far:
                    index = np.digitize(far / near - 1 if near else np.inf, GAP_LIMITS)
                    n_cases[index] += 1
                    n_agreed[index] += near_target < far_target
    print(f"{scorer.name}. The figures are in-sample if it was tuned on these tests.")
    print("gap from  cases  listeners agreed")
    for low, cases, agreed in zip((0, *GAP_LIMITS), n_cases, n_agreed, strict=True):
        print(f"{low:8.0%} {cases:6} {agreed / cases if cases else np.nan:17.0%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parts = parser.add_subparsers(required=True)
    for part in (winners, cost, listeners, gaps):
        subparser = parts.add_parser(part.__name__)
        subparser.set_defaults(part=part)
        if part in (listeners, gaps):
            subparser.add_argument("folder", type=Path)
            subparser.add_argument("--metric", default="auditory")
    options = parser.parse_args()
    options.part(options)
