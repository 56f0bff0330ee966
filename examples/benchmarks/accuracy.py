"""Agreement with listeners on public listening tests, as the tables of docs/accuracy.md.

    python examples/benchmarks/accuracy.py RATED_DIR

Each test is a folder in RATED_DIR, with ratings.csv and peers.csv.
"""

import sys
import warnings
from itertools import compress
from pathlib import Path

import numpy as np
from scipy.stats import spearmanr
from sklearn.base import clone

from skpercept import AudioWarning, load_ratings, make_metric
from skpercept.evaluation import evaluate

METRICS = ["auditory", "auditory-v2", "auditory-v1", "bm"]
SMALL_TEST_PAIRS = 30
N_DRAWS = 20
RATING_VERSIONS = ["real ratings", "synthetic noise added", "shuffled"]


def print_table(title, columns, rows):
    print(f"\n{title}\n\n| | {' | '.join(columns)} |\n|{'---|' * (len(columns) + 1)}")
    for name, cells in rows.items():
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def without_leading_zero(number):
    return f"{number:.2f}".replace("0.", ".")


def with_interval(estimate):
    value, low, high = map(without_leading_zero, estimate)
    return f"{value} ({low}, {high})"


def evaluate_test(folder):
    # Five of voip's published conditions leave the audio untouched. They are part of that test.
    return evaluate(
        folder / "ratings.csv",
        metrics=METRICS,
        refit=True,
        scores=[folder / "peers.csv"],
        keep_hidden_references=True,
        n_resamples=200,
    )


def clear_preferences(data, distances):
    """For each two versions of a clip that listeners told apart, whether the metric agrees.

    They were told apart if their mean ratings differ by more than two standard errors.
    """
    if data.target_sd is None or data.n_listeners is None:
        return []
    variances, groups = data.target_sd**2 / data.n_listeners, np.asarray(data.groups)
    is_worse = data.target[:, None] - data.target > 2 * np.sqrt(variances[:, None] + variances)
    is_same_clip = groups[:, None] == groups
    is_further = distances[:, None] > distances
    return is_further[is_worse & is_same_clip].tolist()


def small_test_gains(data):
    """Refit to random clips with about 30 pairs, and return the change in rho on the other clips.

    The result has a row for each of RATING_VERSIONS, and a column for each random draw.
    """
    front_end, metric = make_metric("auditory")
    frames = front_end.transform(data.pairs)
    shipped = metric.predict(frames)
    clips = np.unique(data.groups, return_inverse=True)[1]
    rng = np.random.default_rng(0)
    gains = np.empty((len(RATING_VERSIONS), N_DRAWS))
    for draw in range(N_DRAWS):
        # Take whole clips, in a random order, until they hold enough pairs.
        clip_order = rng.permutation(clips.max() + 1)[clips]
        is_train = clip_order <= np.sort(clip_order)[SMALL_TEST_PAIRS - 1]
        train_frames = list(compress(frames, is_train))
        other_frames = list(compress(frames, ~is_train))
        ratings, other_ratings = data.target[is_train], data.target[~is_train]
        with_noise = ratings + data.target.std() * rng.standard_normal(len(ratings))
        rho_before = spearmanr(shipped[~is_train], other_ratings).statistic
        for row, version in enumerate([ratings, with_noise, rng.permutation(ratings)]):
            predicted = clone(metric).fit(train_frames, version).predict(other_frames)
            gains[row, draw] = spearmanr(predicted, other_ratings).statistic - rho_before
    return gains


def print_correlations(evaluations):
    rows = {}
    names = dict.fromkeys(name for each in evaluations.values() for name in each.results)
    for name in names:
        # Another tool may have scores for only some of the tests. It then gets no mean.
        results = [evaluation.results.get(name) for evaluation in evaluations.values()]
        cells = [with_interval(result.spearman) if result else "" for result in results]
        mean = f"{np.mean([each.spearman.value for each in results]):.3f}" if all(results) else ""
        rows[name] = [*cells, mean]
    print_table("Spearman's rho, with 95% intervals", [*evaluations, "Mean"], rows)


def print_clear_preferences(tests, evaluations):
    rows = {}
    for metric in METRICS:
        agreements = []
        for name, data in tests.items():
            agreements += clear_preferences(data, evaluations[name].results[metric].scores)
        rows[metric] = [f"{np.mean(agreements):.1%}", str(len(agreements))]
    print_table("Clear preferences", ["Agreed with", "Cases"], rows)


def print_small_test_gains(tests):
    names = [name for name, data in tests.items() if len(data.pairs) > 2 * SMALL_TEST_PAIRS]
    rows = {version: [] for version in RATING_VERSIONS}
    for name in names:
        for version, gains in zip(RATING_VERSIONS, small_test_gains(tests[name]), strict=True):
            rows[version].append(f"{gains.mean():+.3f} ({gains.min():+.2f})")
    title = f"Change in rho from a fit to {SMALL_TEST_PAIRS} pairs: mean (worst) of {N_DRAWS}"
    print_table(title, names, rows)


def main(root):
    folders = sorted(table.parent for table in root.glob("*/ratings.csv"))
    tests = {folder.name: load_ratings(folder / "ratings.csv") for folder in folders}
    evaluations = {folder.name: evaluate_test(folder) for folder in folders}
    print_correlations(evaluations)
    print_clear_preferences(tests, evaluations)
    print_small_test_gains(tests)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    warnings.simplefilter("ignore", AudioWarning)
    main(*map(Path, sys.argv[1:]))
