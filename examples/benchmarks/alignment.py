"""How often a simulated call or room recording gets the score that perfect alignment gives.

python examples/benchmarks/alignment.py FOLDER [N_CASES] [--tuning]

FOLDER holds music/*.flac and the listening tests in rated/. Half of the clips, and the seeds
below three million, were used to develop the aligner. They are used only with --tuning.
"""

import argparse
import time
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
from channel import draw_faults, record

from skpercept import compare, distance
from skpercept._utils import message_of
from skpercept.audio import load
from skpercept.audio.codecs import round_trip

SOURCES = {
    "speech": ["rated/voip/audio/*/reference.flac", "rated/genspeech/audio/*/reference.flac"],
    "music": ["music/*.flac", "rated/sisec2018_vocals/audio/*/reference.flac"],
    "neural codec": ["rated/speech_codecs/audio/*/reference.flac"],
}
SOURCE_PROBABILITIES = [0.45, 0.3, 0.25]
# The output of these codecs is aligned with its reference to within half a millisecond.
NEURAL_CODECS = ["lyra_32", "lyra_6", "prop_13", "prop_55"]
FIRST_HELD_OUT_SEED = 3_000_000


def draw_duration_s(index, rng):
    """One case in 100 lasts 10 minutes, and four last 30 to 90 s. The others last 3 to 21 s."""
    duration_s = rng.uniform(30, 90) if index % 20 == 19 else 3 * 7 ** rng.random()
    return 600 if index % 100 == 99 else duration_s


def draw_case(folder, index, *, tuning):
    """Return the kind of source, the reference, its sample rate, and a simulated recording."""
    rng = np.random.default_rng(index if tuning else FIRST_HELD_OUT_SEED + index)
    kind = rng.choice(list(SOURCES), p=SOURCE_PROBABILITIES)
    paths = sorted(folder.glob(rng.choice(SOURCES[kind])))
    paths = paths[0::2] if tuning else paths[1::2]
    paths = [paths[position] for position in rng.permutation(len(paths))]
    duration_s = draw_duration_s(index, rng)
    rate = int(rng.choice([44100, 48000] if kind == "music" else [8000, 16000, 24000, 48000]))
    if duration_s > 100:
        rate = 16000
    n_channels = 2 if kind == "music" and rng.random() < 0.5 else 1
    codec = rng.choice(NEURAL_CODECS)

    def read(path):
        samples = load(path, sample_rate=rate, mono=n_channels == 1)[0]
        return np.resize(samples, (n_channels, samples.shape[1]))

    other = read(paths.pop())
    # Join clips until they are long enough. Each is used once before any is repeated.
    clean_parts, sent_parts = [], []
    while sum(part.shape[1] for part in clean_parts) < duration_s * rate:
        n_used = len(clean_parts)
        path = paths[n_used if n_used < len(paths) else rng.integers(len(paths))]
        clean = read(path)
        coded = read(path.with_stem(codec)) if kind == "neural codec" else clean
        pause = 0 if kind == "music" else round(rng.uniform(0.2, 0.8) * rate)
        length = min(clean.shape[1], coded.shape[1])
        clean_parts.append(np.pad(clean[:, :length], ((0, 0), (0, pause))))
        sent_parts.append(np.pad(coded[:, :length], ((0, 0), (0, pause))))
    reference = np.hstack(clean_parts)[:, : round(duration_s * rate)]
    sent = np.hstack(sent_parts)[:, : round(duration_s * rate)]
    recording = record(reference, rate, draw_faults(rng), rng, sent=sent, other=other)
    return kind, reference, rate, recording


def score(reference, test, rate, **options):
    """Return the distance, and whether a warning said that the alignment is in doubt."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = compare(reference, test, sample_rate=rate, metric="auditory-v1", **options)
    # The warnings of a failed, partial or imprecise alignment are those that offer this option.
    in_doubt = any("--no-align" in message_of(warning.message).advice for warning in caught)
    return result.distance, in_doubt


def tolerance(reference, rate):
    """Return a tenth of the distance of white noise at 15 dB SNR."""
    noise = np.random.default_rng(0).standard_normal(reference.shape, dtype=np.float32)
    noisy = reference + noise * reference.std() * 10 ** (-15 / 20)
    return score(reference, noisy, rate, align=False)[0] / 10


def print_accuracy(folder, n_cases, *, tuning):
    """Print each miss, and then a table by kind of source and by fault."""
    outcomes = defaultdict(list)
    for index in range(n_cases):
        kind, reference, rate, recording = draw_case(folder, index, tuning=tuning)
        right, _ = score(reference, recording.perfectly_aligned, rate, align=False)
        found, warned = score(reference, recording.test, rate)
        missed = abs(found - right) > tolerance(reference, rate)
        if missed:
            faults = " ".join(recording.faults)
            print(f"case {index}, {kind}: {found:.1f} in place of {right:.1f}, {warned=}, {faults}")
        groups = ["all", kind, *recording.faults]
        if reference.shape[1] >= 30 * rate:
            groups.append("30 s to 10 min")
        for group in groups:
            outcomes[group].append((not missed, missed and not warned, warned))
    print(f"{'':16}cases   right  missed unwarned  warned")
    for group, rows in sorted(outcomes.items()):
        right, unwarned, warned = np.mean(rows, axis=0)
        print(f"{group:16}{len(rows):5}{right:8.1%}{unwarned:17.1%}{warned:8.1%}")


def print_costs(folder):
    """Print the CPU time of ``distance`` as a multiple of its time with alignment off."""
    music, rate = load(min(folder.glob("music/*.flac")))
    speech = min(folder.glob(SOURCES["neural codec"][0]))
    call = record(music, rate, ["delay", "clock", "dropped", "noise"], np.random.default_rng(0))
    pairs = {
        "Opus": (music, round_trip(music, rate, codec="opus", bitrate_kbps=64)),
        "neural codec": [
            load(path, sample_rate=rate)[0] for path in (speech, speech.with_stem("prop_55"))
        ],
        "clock and drops": (music, call.test),
    }
    for name, pair in pairs.items():
        times_s = {False: [], True: []}
        for _ in range(20):
            for align in (False, True):
                start = time.process_time()
                with warnings.catch_warnings(action="ignore"):
                    distance(*pair, sample_rate=rate, metric="auditory-v1", align=align)
                times_s[align].append(time.process_time() - start)
        ratio = np.median(times_s[True]) / np.median(times_s[False])
        print(f"{name}: {ratio:.2f} times the cost with alignment off")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("n_cases", type=int, nargs="?", default=400)
    parser.add_argument("--tuning", action="store_true", help="use the development clips and seeds")
    arguments = parser.parse_args()
    print_accuracy(arguments.folder, arguments.n_cases, tuning=arguments.tuning)
    print_costs(arguments.folder)
