"""Agreement with listeners on public listening tests, as the tables of docs/accuracy.md.

    python examples/benchmarks/accuracy.py RATED_DIR

Each test is a folder in RATED_DIR, with ratings.csv and peers.csv.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from scipy.stats import spearmanr
from sklearn.base import clone

from skpercept import AudioWarning, load_ratings, make_metric
from skpercept.evaluation import evaluate

METRICS = ["auditory", "auditory-v2", "auditory-v1", "bm"]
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
    for folder in folders:
        # Five of voip's published conditions leave the audio untouched. They are part of that test.
        yield evaluate(
            folder / "ratings.csv",
            metrics=metrics,
            refit=True,
            scores=[folder / "peers.csv"],
            keep_hidden_references=True,
            n_resamples=200,
        )


def clear_preferences(data, distances):
    """For each two versions of a clip that listeners told apart, whether the metric agrees.

    They were told apart if their mean ratings differ by two standard errors.
    """
    if data.target_sd is None or data.n_listeners is None:
        return []
    variances, groups = data.target_sd**2 / data.n_listeners, np.asarray(data.groups)
    is_worse = data.target[:, None] - data.target > 2 * np.sqrt(variances[:, None] + variances)
    return (distances[:, None] > distances)[is_worse & (groups[:, None] == groups)].tolist()


def small_test_gains(folder):
    """The change in rho on the other clips, after a fit to whole clips that hold some 30 pairs."""
    data = load_ratings(folder / "ratings.csv")
    front, metric = make_metric("auditory")
    frames = front.transform(data.pairs)
    shipped = metric.predict(frames)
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
        fits = (clone(metric).fit(train, ratings) for ratings in versions)
        gains.append([spearmanr(fit.predict(test), unseen)[0] - before for fit in fits])
    return np.array(gains).T


def main(root):
    folders = sorted(table.parent for table in root.glob("*/ratings.csv"))
    names = [folder.name for folder in folders]
    found = list(evaluate_all(folders, METRICS))

    rho = {}
    for row in dict.fromkeys(row for evaluation in found for row in evaluation.results):
        results = [evaluation.results.get(row) for evaluation in found]
        mean = f"{np.mean([r.spearman.value for r in results]):.3f}" if all(results) else ""
        rho[row] = [*(with_interval(r.spearman) if r else "" for r in results), mean]
    print_table("Spearman's rho, with 95% intervals", [*names, "Mean"], rho)

    tests, rows = [load_ratings(folder / "ratings.csv") for folder in folders], {}
    for metric in METRICS:
        agreements = [
            agrees
            for data, evaluation in zip(tests, found, strict=True)
            for agrees in clear_preferences(data, evaluation.results[metric].scores)
        ]
        rows[metric] = [f"{np.mean(agreements):.1%}", str(len(agreements))]
    print_table("Clear preferences", ["Agreed with", "Cases"], rows)

    sizes = [len(data.pairs) for data in tests]
    folders = [f for f, size in zip(folders, sizes, strict=True) if size > 2 * SMALL_TEST_PAIRS]
    names, gains = [folder.name for folder in folders], list(map(small_test_gains, folders))
    rows = {
        version: [f"{test[k].mean():+.3f} ({test[k].min():+.2f})" for test in gains]
        for k, version in enumerate(["real ratings", "synthetic noise added", "shuffled"])
    }
    print_table(f"Change in rho from a fit to 30 pairs: mean (worst) of {N_DRAWS}", names, rows)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    warnings.simplefilter("ignore", AudioWarning)
    main(*map(Path, sys.argv[1:]))
