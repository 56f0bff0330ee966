"""Rebuild the shipped parameter file from four public listening tests.

    python examples/rebuild_auditory.py ../shared/rated auditory-v1.json

The constants of the map are set below. The ratings decide one weight for each view, and the two
numbers of the similarity scale.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares, minimize

from skpercept import AudioWarning, make_metric
from skpercept._scoring.auditory import AuditoryDistance
from skpercept.datasets import load_ratings
from skpercept.hearing._auditory.parameters import Parameters
from skpercept.hearing._auditory.v1 import VIEWS, Hearing

HEARING = {
    "tilt_db_per_octave": -2.0,
    "floor_db": -45.0,
    "exponent": 0.18,
    "loudness_adaptation": 0.5,
    "spread_bands": 0.8,
    "fast_s": 0.01,
    "loudness_s": 0.025,
    "slow_s": 0.065,
    "edge_s": 0.2,
    "envelope_s": 0.085,
    "envelope_floor": 0.05,
    "contrast_bands": 7,
    "contrast_floor": 0.3,
    "contrast_spread_bands": 1.2,
    "contrast_s": 10.0,
    "spatial_s": 0.045,
    "nominal_db_spl": 65.0,
    "nominal_loudness": 0.3,
    "treble_exponent": 0.3,
    "treble_limit_hz": 4000.0,
}
POOLING = np.array([3.0 if view == "decay" else 1.0 for view in VIEWS])
# Only one of the tests has stereo images, so balance and width start at a share of the weight of
# loudness, whose unit they have.
SPATIAL_SHARE = 0.4
PRIOR_STRENGTH = 0.015


def measure(folder):
    """One test's distances by view, (n_pairs, n_views), and its dissimilarities."""
    data = load_ratings(folder / "ratings.csv")
    unweighted = Parameters(Hearing(**HEARING), np.ones(len(VIEWS)), POOLING, 1.0, 1.0)
    with warnings.catch_warnings(action="ignore", category=AudioWarning):
        pairs = make_metric("auditory-v1")[0].transform(data.pairs)
    rows = []
    for pair in pairs:
        parts = AuditoryDistance(unweighted, unweighted.shipped_weights()).parts(pair)
        by_view = zip(parts, POOLING, strict=True)
        rows.append([np.mean(part.sum(axis=(1, 2)) ** q) ** (1 / q) for part, q in by_view])
    return np.array(rows), data.target


def fit_weights(tests):
    """Start where every view varies alike, and move toward the best mean correlation."""
    start = 1 / np.maximum(np.mean([views.std(axis=0) for views, _ in tests], axis=0), 1e-12)
    start[VIEWS.index("balance") :] = SPATIAL_SHARE * start[0]

    def cost(change):
        weights = start * np.exp(change)
        r = [np.corrcoef(np.sqrt(views @ weights), y)[0, 1] for views, y in tests]
        return PRIOR_STRENGTH * change @ change - np.mean(r)

    return start * np.exp(minimize(cost, np.zeros(len(VIEWS)), tol=1e-9).x)


def fit_similarity(tests, weights):
    """One steepness, and the geometric mean of the tests' midpoints.

    Listeners stretch their scale over whatever a test holds, so each test has its own midpoint.
    """

    def residuals(values):
        steepness, midpoints = values[0], np.exp(values[1:])
        return np.concatenate(
            [
                100 / (1 + (views @ weights / midpoint) ** steepness) - (100 - y)
                for (views, y), midpoint in zip(tests, midpoints, strict=True)
            ]
        )

    values = least_squares(residuals, [1.0, *[2.0] * len(tests)], bounds=(0.01, 10)).x
    return {"midpoint": np.exp(values[1:].mean()), "steepness": values[0]}


def build(tests):
    """The content of the parameter file."""

    def rounded(items):
        return {name: float(f"{value:.3g}") for name, value in items}

    weights = fit_weights(tests)
    return {
        "name": "auditory-v1",
        "hearing": HEARING,
        "weights": rounded(zip(VIEWS, weights, strict=True)),
        "pooling": rounded(zip(VIEWS, POOLING, strict=True)),
        "similarity": rounded(fit_similarity(tests, weights).items()),
    }


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    folders = sorted(table.parent for table in Path(sys.argv[1]).glob("*/ratings.csv"))
    if not folders:
        sys.exit(f"No folder in {sys.argv[1]} holds a ratings.csv.")
    content = build([measure(folder) for folder in folders])
    Path(sys.argv[2]).write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")
