"""Synthetic frames for the tests."""

import numpy as np


def pressures(shape, seed=0, low_db=-10, high_db=110):
    return 20e-6 * 10 ** (np.random.default_rng(seed).uniform(low_db, high_db, shape) / 20)


def frame_pairs(n_clips=12, n_tests=4, n_bands=8, seed=0):
    """Ragged float32 pairs, in which each test is damaged in bands of its own, and their clips."""
    rng = np.random.default_rng(seed)
    pairs = []
    for _ in range(n_clips):
        reference_db = rng.uniform(30, 70, (rng.integers(8, 16), n_bands))
        for _ in range(n_tests):
            damage_db = 4 * rng.random(n_bands) ** 3 * rng.standard_normal(reference_db.shape)
            levels_db = np.stack([reference_db, reference_db + damage_db])
            pairs.append((20e-6 * 10 ** (levels_db / 20)).astype(np.float32))
    return pairs, np.repeat(np.arange(n_clips), n_tests)


def mean_distances(pairs, perceive):
    return np.array([np.linalg.norm(perceive(b) - perceive(a), axis=1).mean() for a, b in pairs])


def rated_frames(n_clips=12, n_bands=8, seed=0):
    """Pairs, synthetic ratings that weigh the low bands most, and clips."""
    pairs, clips = frame_pairs(n_clips, n_bands=n_bands, seed=seed)
    weights = 0.5 ** np.arange(n_bands)
    return pairs, 1e4 * mean_distances(pairs, lambda frames: frames * weights), clips
