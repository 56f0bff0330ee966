"""How often a simulated call or room recording gets the score that it has when lined up by hand.

python examples/benchmarks/alignment.py FOLDER [N_CASES] [--tuning]

FOLDER holds music/*.flac and the listening tests in rated/. Half of the clips, and the seeds
below three million, were used to develop the aligner; those clips are drawn only with --tuning.
"""

import sys
import time
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
from channel import draw_faults, record

from skpercept import compare, distance
from skpercept.audio import load
from skpercept.audio.codecs import round_trip

SOURCES = {
    "speech": ["rated/voip/audio/*/reference.flac", "rated/genspeech/audio/*/reference.flac"],
    "music": ["music/*.flac", "rated/sisec2018_vocals/audio/*/reference.flac"],
    "neural codec": ["rated/speech_codecs/audio/*/reference.flac"],
}
# These are within half a millisecond of their references.
NEURAL_CODECS = ["lyra_32", "lyra_6", "prop_13", "prop_55"]


def case(folder, seed, *, tuning, seconds=None):
    """The kind of source, the reference, its rate, and a recording of it."""
    rng = np.random.default_rng(seed + (0 if tuning else 3 * 10**6))
    kind = rng.choice(list(SOURCES), p=[0.45, 0.3, 0.25])
    paths = sorted(folder.glob(rng.choice(SOURCES[kind])))[1 - tuning :: 2]
    paths = [paths[index] for index in rng.permutation(len(paths))]
    drawn_s = rng.uniform(30, 90) if seed % 20 == 19 else 3 * 7 ** rng.random()
    seconds = seconds or (600 if seed % 100 == 99 else drawn_s)
    rate = int(rng.choice([44100, 48000] if kind == "music" else [8000, 16000, 24000, 48000]))
    rate = 16000 if seconds > 100 else rate
    n_channels = 2 if kind == "music" and rng.random() < 0.5 else 1
    codec = rng.choice(NEURAL_CODECS)

    def read(path):
        samples = load(path, sample_rate=rate, mono=n_channels == 1)[0]
        return np.resize(samples, (n_channels, samples.shape[1]))

    other, ours, theirs = read(paths.pop()), [], []
    while sum(part.shape[1] for part in ours) < seconds * rate:
        path = paths[rng.integers(len(paths)) if len(ours) >= len(paths) else len(ours)]
        clean = read(path)
        coded = read(path.with_stem(codec)) if kind == "neural codec" else clean
        pause = ((0, 0), (0, 0 if kind == "music" else round(rng.uniform(0.2, 0.8) * rate)))
        length = min(clean.shape[1], coded.shape[1])
        ours.append(np.pad(clean[:, :length], pause))
        theirs.append(np.pad(coded[:, :length], pause))
    reference, sent = (np.hstack(parts)[:, : round(seconds * rate)] for parts in (ours, theirs))
    return (
        kind,
        reference,
        rate,
        record(reference, rate, draw_faults(rng), rng, sent=sent, other=other),
    )


def score(reference, test, rate, **options):
    """The distance, and whether a warning said that the alignment is in doubt."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = compare(reference, test, sample_rate=rate, metric="auditory-v1", **options)
    return result.distance, any("lined up" in str(warning.message) for warning in caught)


def right_score(reference, rate, recording):
    """The distance when lined up by hand, and a tenth of that of white noise at 15 dB SNR."""
    noise = np.random.default_rng(0).standard_normal(reference.shape, dtype=np.float32)
    noisy = reference + noise * reference.std() * 10 ** (-15 / 20)
    right, of_noise = (
        score(reference, x, rate, align=False)[0] for x in (recording.by_hand, noisy)
    )
    return right, of_noise / 10


def costs(folder):
    """The CPU time of ``distance`` as a multiple of its time with alignment off."""
    music, rate = load(min(folder.glob("music/*.flac")))
    speech = min(folder.glob(SOURCES["neural codec"][0]))
    call = record(music, rate, ["delay", "clock", "dropped", "noise"], np.random.default_rng(0))
    pairs = {
        "Opus": (music, round_trip(music, rate, codec="opus", bitrate_kbps=64)),
        "neural codec": [
            load(x, sample_rate=rate)[0] for x in (speech, speech.with_stem("prop_55"))
        ],
        "clock and drops": (music, call.test),
    }
    for name, pair in pairs.items():
        times = np.zeros((20, 2))
        for index in np.ndindex(times.shape):
            start = time.process_time()
            with warnings.catch_warnings(action="ignore"):
                distance(*pair, sample_rate=rate, metric="auditory-v1", align=bool(index[1]))
            times[index] = time.process_time() - start
        unaligned, aligned = np.median(times, axis=0)
        print(f"{name}: {aligned / unaligned:.2f} times the cost with alignment off")


def main(folder, n_cases=400, *, tuning):
    outcomes = defaultdict(list)
    for seed in range(int(n_cases)):
        kind, reference, rate, recording = case(Path(folder), seed, tuning=tuning)
        right, tolerance = right_score(reference, rate, recording)
        found, warned = score(reference, recording.test, rate)
        missed = abs(found - right) > tolerance
        if missed:
            print(f"seed {seed}, {kind}: {found:.1f} for {right:.1f}, {warned=}", *recording.faults)
        length = ["30 s to 10 min"] * (reference.shape[1] >= 30 * rate)
        for group in ("all", kind, *length, *recording.faults):
            outcomes[group].append((not missed, missed and not warned, warned))
    print(f"{'':16}cases   right  missed unwarned  warned")
    for group, rows in sorted(outcomes.items()):
        right, unwarned, warned = np.mean(rows, axis=0)
        print(f"{group:16}{len(rows):5}{right:8.1%}{unwarned:17.1%}{warned:8.1%}")
    costs(Path(folder))


if __name__ == "__main__":
    main(*(word for word in sys.argv[1:] if word != "--tuning"), tuning="--tuning" in sys.argv)
