"""Measure how well equation 1 of Oh et al. approximates the Riemannian distance.

    python examples/equation_1.py [AUDIO_FILE ...] [--metric MODEL] [--frames N]

The Riemannian distance between two frames is the perceptual length of the shortest path between
them. Equation 1 uses the chord in its place: the straight distance in perceptual space. The
Riemannian distance is at least the chord, and at most the length of the path that is straight in
band pressure. The difference between those two is therefore a bound on the error of equation 1.

Each clip is compared with itself after MP3, AAC and Opus coding. Without files, the clip is a piece
of synthetic music.
"""

import argparse

import numpy as np
from scipy.stats import spearmanr

from skpercept import audio, geometry, load_metric, make_metric
from skpercept.audio.codecs import round_trip
from skpercept.experiment import demo_piece  # Internal: use your own audio in your own code.

RATE = 48000

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("files", nargs="*", help="the first 4 s of each are used")
parser.add_argument("--metric", metavar="MODEL", help="a model file; the default is the BM model")
parser.add_argument("--frames", type=int, default=12, help="frames drawn from each pair")
options = parser.parse_args()

model = load_metric(options.metric) if options.metric else make_metric("bm")
sources = options.files or [(demo_piece(RATE), RATE)]
clips = [audio.load(source, sample_rate=RATE, mono=True)[0][0, : 4 * RATE] for source in sources]
rng = np.random.default_rng(0)


def chords_and_paths(clip, codec, bitrate_kbps):
    """Return the chords and the path lengths of some random frames of a pair, as (2, n_frames)."""
    coded = round_trip(clip, RATE, codec=codec, bitrate_kbps=bitrate_kbps)
    ((reference, test),) = model[0].transform([((clip, RATE), (coded, RATE))])
    differing = np.flatnonzero((reference != test).any(axis=1))
    ends = [(reference[i], test[i]) for i in rng.permutation(differing)[: options.frames]]
    chords = [geometry.chord_length(model, *frames) for frames in ends]
    return np.array([chords, [geometry.path_length(model, frames) for frames in ends]])


print("How much longer the straight path is than the chord")
print("codec  kbps   in total  median frame  95th percentile")
pair_means = []
for codec in ("mp3", "aac", "opus"):
    for bitrate_kbps in (128, 64, 32):
        pairs = [chords_and_paths(clip, codec, bitrate_kbps) for clip in clips]
        pair_means += [pair.mean(axis=1) for pair in pairs if pair.size]
        chords, paths = np.hstack(pairs)
        total = paths.sum() / chords.sum() - 1
        median, high = np.percentile(paths / chords - 1, [50, 95])
        print(f"{codec:<5}{bitrate_kbps:>6}{total:>11.1%}{median:>14.1%}{high:>17.1%}", flush=True)
rho = spearmanr(*np.transpose(pair_means)).statistic
print(f"Ranking {len(pair_means)} pairs by chord and by path: Spearman's rho = {rho:.3f}")
