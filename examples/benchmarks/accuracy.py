"""Agreement with listeners on public listening tests, as the tables of docs/accuracy.md.

    python examples/benchmarks/accuracy.py RATED_FOLDER

Each test is a folder with ratings.csv and peers.csv.
"""

import runpy
import sys
import warnings
from pathlib import Path

import numpy as np
from scipy.stats import spearmanr

from skpercept import AudioWarning, AuditoryMetric, load_ratings, make_metric
from skpercept.evaluation import evaluate

REBUILD = runpy.run_path(str(Path(__file__).parents[1] / "rebuild_auditory.py"))
HELD_OUT = "auditory, weights from the other tests"
PEERS = ("zimtohrli", "visqol_nsim", "visqol_mos", "peaq_odg")
SMALL_TEST_PAIRS, N_DRAWS = 30, 20


def print_table(title, columns, rows):
    print(f"\n{title}\n\n| | {' | '.join(columns)} |\n|{'---|' * (len(columns) + 1)}")
    for name, cells in rows.items():
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def short(number):
    return f"{number:.2f}".replace("0.", ".")


def with_interval(estimate):
    return f"{short(estimate.value)} ({short(estimate.low)}, {short(estimate.high)})"


def evaluate_all(folders, metrics):
    measured = [REBUILD["measure"](folder) for folder in folders]
    for k, folder in enumerate(folders):
        weights = REBUILD["fit_weights"](measured[:k] + measured[k + 1 :])
        yield evaluate(
            folder / "ratings.csv",
            metrics=metrics,
            refit=True,
            scores=[folder / "peers.csv", {HELD_OUT: measured[k][0] @ weights}],
            n_jobs=-1,
            progress=lambda line: print(line, file=sys.stderr),
        )


def small_test_gains(folder):
    """The change in rho on the other clips, after a fit to whole clips that hold some 30 pairs."""
    data = load_ratings(folder / "ratings.csv")
    frames = make_metric("auditory")[0].transform(data.pairs)
    shipped = AuditoryMetric().predict(frames)
    clips = np.unique(data.groups, return_inverse=True)[1]
    rng = np.random.default_rng(0)
    gains = []
    for _ in range(N_DRAWS):
        place = rng.permutation(clips.max() + 1)[clips]
        seen = place <= np.sort(place)[SMALL_TEST_PAIRS - 1]
        train, test = ([frames[i] for i in np.flatnonzero(side)] for side in (seen, ~seen))
        y, unseen = data.target[seen], data.target[~seen]
        before = spearmanr(shipped[~seen], unseen)[0]
        versions = y, y + data.target.std() * rng.standard_normal(len(y)), rng.permutation(y)
        fits = (AuditoryMetric().fit(train, ratings) for ratings in versions)
        gains.append([spearmanr(fit.predict(test), unseen)[0] - before for fit in fits])
    return np.array(gains).T


def main(root):
    folders = sorted(table.parent for table in root.glob("*/ratings.csv"))
    names = [folder.name for folder in folders]
    found = list(evaluate_all(folders, ["auditory", "euclidean", "bm"]))

    rho, others = {}, {}
    for row in found[0].results:
        results = [evaluation.results[row] for evaluation in found]
        mean = np.mean([result.spearman.value for result in results])
        rho[row] = [*(with_interval(result.spearman) for result in results), f"{mean:.3f}"]
        others[row] = [f"{short(r.pearson.value)} / {short(r.kendall.value)}" for r in results]
    print_table("Spearman's rho, with 95% intervals", [*names, "Mean"], rho)
    others["ceiling of r"] = [short(evaluation.ceiling.pearson) for evaluation in found]
    print_table("Pearson's r / Kendall's tau", names, others)

    leads = []
    for evaluation in found:
        best = max(PEERS, key=lambda peer: evaluation.results[peer].spearman.value)
        leads.append(f"{with_interval(evaluation.compare(HELD_OUT, best).spearman)} {best}")
    print_table("Lead in rho over the best peer, paired", names, {HELD_OUT: leads})

    gains = [small_test_gains(folder) for folder in folders]
    rows = {
        version: [f"{test[k].mean():+.3f} ({test[k].min():+.2f})" for test in gains]
        for k, version in enumerate(["real ratings", "synthetic noise added", "shuffled"])
    }
    print_table(f"Change in rho from a fit to 30 pairs: mean (worst) of {N_DRAWS}", names, rows)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    warnings.simplefilter("ignore", AudioWarning)
    main(Path(sys.argv[1]))
