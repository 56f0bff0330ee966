"""The examples' listening test: the table named on the command line, or a synthetic one.

The synthetic ratings are a formula, not listeners: they show the API and prove nothing.
"""

import sys

import numpy as np
from sklearn.utils import Bunch

from skpercept.datasets import load_ratings


def listening_test():
    if len(sys.argv) > 1:
        return load_ratings(sys.argv[1])
    print("Synthetic ratings of chords in noise. Pass a ratings table to use your own.")
    rng = np.random.default_rng(0)
    pairs, target, groups = [], [], []
    for clip in range(9):
        time_s = np.arange(rng.integers(9000, 13000)) / 44100
        chord = 0.2 * np.sin(2 * np.pi * rng.uniform(200, 900, (3, 1)) * time_s).sum(axis=0)
        for snr_db in rng.uniform(5, 40, 4):
            noise = rng.normal(0, chord.std() * 10 ** (-snr_db / 20), len(chord))
            pairs.append((chord, chord + noise))
            target.append(100 - 2 * snr_db + rng.normal(0, 5))
            groups.append(clip)
    return Bunch(pairs=pairs, target=np.array(target), groups=np.array(groups))
