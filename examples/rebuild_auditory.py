"""Rebuild auditory-v2's parameter file from public listening tests and the hearing test.

    python examples/rebuild_auditory.py RATED_DIR MUSIC_DIR auditory-v2.json

RATED_DIR has a folder with a ratings.csv for each test. The map's constants and the pooling are
those of the shipped file. The data decide each view's weight and knee, and the similarity scale.
"""

import json
import runpy
import sys
import warnings
from dataclasses import replace
from importlib.resources import files
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares, minimize
from scipy.stats import rankdata

from skpercept import AudioWarning, load_ratings, make_metric
from skpercept.audio import codecs, load

HEARING = runpy.run_path(str(Path(__file__).parent / "benchmarks/hearing.py"))
# Where each view's weight starts, and its knee. Both are in medians of the view over rated pairs.
START = {
    "loudness": (0.6, np.inf),
    "modulation": (1.1, np.inf),
    "decay": (1.3, np.inf),
    "envelope": (1.0, np.inf),
    "contrast": (1.5, np.inf),
    "balance": (0.12, np.inf),
    "width": (0.2, np.inf),
    "events": (0.7, np.inf),
    "pitch": (9.0, 0.5),
    "tones": (0.3, np.inf),
    "pan": (0.2, np.inf),
    "lead": (0.3, np.inf),
}
KNEES = np.array([knee for _, knee in START.values()])
PRIOR_STRENGTH = 0.01
# The median, in units, below which a plain change costs the fit something. Music hides a click or
# a tone better than speech does, and only music is used here.
PLAIN = {
    "Wow of 1% at 2 Hz": 2.4,
    "Flutter of 1% at 8 Hz": 2.4,
    "One ear 0.7 ms late": 2.4,
    "A second's mute in 3 minutes": 2.4,
    "A click": 2.1,
    "Steady 3 kHz tone, -30 dB": 1.8,
}
HEARING_STRENGTH = 0.3


def view_sizes(pairs, **options):
    """Each pair's distance by view, before any weight or knee: (n_pairs, n_views)."""
    front, metric = make_metric("auditory-v2")
    shipped = metric.scoring_metric()
    constants = shipped.parameters.own_constants | {"pitch_knee": np.inf}
    parameters = replace(shipped.parameters, own_constants=constants)
    unweighted = replace(shipped, parameters=parameters, weights=np.ones_like(shipped.weights))
    with warnings.catch_warnings(action="ignore", category=AudioWarning):
        frames = (front.set_params(**options).transform([pair])[0] for pair in pairs)
        return np.array([unweighted.terms_by_kind(pair).sum(axis=(1, 2)) for pair in frames])


def measure(folder):
    """One test's sizes by view, its dissimilarities, and its distances by auditory-v1."""
    data = load_ratings(folder / "ratings.csv")
    with warnings.catch_warnings(action="ignore", category=AudioWarning):
        return view_sizes(data.pairs), data.target, make_metric("auditory-v1").predict(data.pairs)


def measure_hearing(music):
    """(1 + n_changes, n_clips, n_views): first the unit, then each plain change."""
    rate = HEARING["RATE"]
    clips = [load(file, sample_rate=rate)[0] for file in sorted(Path(music).iterdir())]
    changes = [lambda x: codecs.round_trip(x, rate, codec="opus", bitrate_kbps=128)]
    changes += [HEARING["AUDIBLE"][name] for name in PLAIN]
    pairs = ((HEARING["as_pair"](x, change(x)) for x in clips) for change in changes)
    return np.array([view_sizes(each, align=False) for each in pairs])


def fit(tests, hearing):
    """Weights and knees that give the best mean correlation while plain changes stay plain."""
    medians = np.array([np.median(v[v > 0]) for v in np.vstack([test[0] for test in tests]).T])
    start = np.array([weight for weight, _ in START.values()]) / medians
    knees = KNEES * medians
    terms = [(saturated(sizes, knees), rankdata(y)) for sizes, y, _ in tests]
    heard, wanted = saturated(hearing, knees), np.log(list(PLAIN.values()))
    # A small test is less evidence.
    trust = np.minimum([len(y) / 80 for _, y in terms], 1) ** 0.5

    def cost(change):
        weights = start * np.exp(change)
        r = [np.corrcoef(np.sqrt(each @ weights), y)[0, 1] for each, y in terms]
        unit, *changed = np.log(heard @ weights)
        middle = np.sort(np.array(changed) - unit)[:, len(unit) // 2 - 1 : len(unit) // 2 + 2]
        short = np.maximum(wanted - middle.mean(axis=1), 0)
        penalty = PRIOR_STRENGTH * change @ change + HEARING_STRENGTH * short @ short
        return penalty - np.average(r, weights=trust)

    weights = start * np.exp(minimize(cost, np.zeros(len(start)), tol=1e-9).x)
    # A threshold set for auditory-v1 keeps about its meaning.
    ratios = [
        np.median(old[old > 0] / distances(x, weights, knees)[old > 0]) for x, _, old in tests
    ]
    return weights * np.exp(np.mean(np.log(ratios))), knees


def saturated(sizes, knees):
    return sizes / (1 + sizes / knees)


def distances(sizes, weights, knees):
    return saturated(sizes, knees) @ weights


def fit_similarity(tests, weights, knees):
    """One steepness, and the geometric mean of the tests' midpoints.

    Listeners stretch their scale over whatever a test holds, so each test has its own midpoint.
    """

    def residuals(values):
        steepness, midpoints = values[0], np.exp(values[1:])
        return np.concatenate(
            [
                100 / (1 + (distances(sizes, weights, knees) / midpoint) ** steepness) - (100 - y)
                for (sizes, y, _), midpoint in zip(tests, midpoints, strict=True)
            ]
        )

    values = least_squares(residuals, [1.0, *[2.0] * len(tests)], bounds=(0.01, 10)).x
    return {"midpoint": np.exp(values[1:].mean()), "steepness": values[0]}


def build(tests, hearing):
    """The content of the parameter file."""

    def rounded(values):
        return {name: float(f"{value:.3g}") for name, value in values.items() if value < np.inf}

    content = json.loads((files("skpercept") / "data/auditory-v2.json").read_text())
    weights, knees = fit(tests, hearing)
    for name, weight in zip(START, weights, strict=True):
        content["views"][name] |= rounded({"weight": weight})
    content["own_constants"] |= rounded({"pitch_knee": knees[list(START).index("pitch")]})
    return content | {"similarity": rounded(fit_similarity(tests, weights, knees))}


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    folders = sorted(table.parent for table in Path(sys.argv[1]).glob("*/ratings.csv"))
    if not folders:
        sys.exit(f"No folder in {sys.argv[1]} holds a ratings.csv.")
    content = build([measure(folder) for folder in folders], measure_hearing(sys.argv[2]))
    Path(sys.argv[3]).write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")
