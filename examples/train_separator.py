"""Train one small two-talker separator with each of three losses, and judge it by SI-SDR and PESQ.

    pip install ".[torch,benchmark]"
    python examples/train_separator.py --train TRAIN/*/*.wav --test TEST/*/*.wav

Give it clean speech, with other recordings for the test than for training. ``--talker`` says how
to find the talker's name in a path, so that no mixture has the same talker twice.
"""

import argparse
import re
from collections import defaultdict

import numpy as np
import torch
from pesq import pesq

from skpercept.audio import load
from skpercept.torch import AuditoryLoss

RATE_HZ, N_FFT, N_HIDDEN = 16000, 512, 96
BATCH_SIZE, TRAIN_SAMPLES = 8, RATE_HZ
N_TESTS, TEST_SAMPLES = 30, 4 * RATE_HZ


class Separator(torch.nn.Module):
    """A bidirectional LSTM that gives each talker a mask on the mixture's spectrogram."""

    def __init__(self):
        super().__init__()
        n_bins = N_FFT // 2 + 1
        self.lstm = torch.nn.LSTM(n_bins, N_HIDDEN, batch_first=True, bidirectional=True)
        self.masks = torch.nn.Linear(2 * N_HIDDEN, 2 * n_bins)

    def forward(self, mixture):
        """From (batch, n_samples) to (batch, 2, n_samples)."""
        stft = {"n_fft": N_FFT, "hop_length": N_FFT // 2, "window": torch.hann_window(N_FFT)}
        spectra = torch.stft(mixture, **stft, return_complex=True)
        features = (spectra.abs() + 0.01).log().mT / 2 + 1
        masks = self.masks(self.lstm(features)[0]).sigmoid().mT.unflatten(1, (2, -1))
        masked = (masks * spectra[:, None]).flatten(0, 1)
        return torch.istft(masked, **stft, length=mixture.shape[-1]).unflatten(0, (-1, 2))


def si_sdr_db(estimates, references):
    """The scale-invariant signal-to-distortion ratio of each item, as a mean over its sources."""
    energy = references.square().sum(-1, keepdim=True) + 1e-8
    targets = references * (estimates * references).sum(-1, keepdim=True) / energy
    ratio = (targets.square().sum(-1) + 1e-8) / ((estimates - targets).square().sum(-1) + 1e-8)
    return 10 * ratio.log10().mean(-1)


def in_best_order(estimates, references):
    """Exchange an item's two estimates if that raises its SI-SDR."""
    exchanged = estimates.flip(1)
    is_better = si_sdr_db(exchanged, references) > si_sdr_db(estimates, references)
    return torch.where(is_better[:, None, None], exchanged, estimates)


def si_sdr_loss(estimates, references):
    return -si_sdr_db(in_best_order(estimates, references), references).mean()


def read_talkers(files, talker_pattern):
    """Return all the speech of each talker, without its pauses and at one level."""
    talkers = defaultdict(list)
    for file in files:
        name = re.search(talker_pattern, file)
        if name is None:
            raise SystemExit(f"--talker does not match {file}.")
        clip = load(file, sample_rate=RATE_HZ, mono=True)[0][0]
        block = RATE_HZ // 4
        blocks = clip[: len(clip) // block * block].reshape(-1, block)
        speech = blocks[blocks.std(axis=1) > 0.05 * clip.std()].ravel()
        talkers[name[1]].append(speech * (0.05 / speech.std()))
    if len(talkers) < 2:
        raise SystemExit(f"Two talkers are needed, but --talker found only {list(talkers)}.")
    return [np.concatenate(clips) for clips in talkers.values()]


def draw_sources(talkers, n_items, n_samples, rng):
    """Return (n_items, 2, n_samples): two different talkers, whose gains are up to 5 dB apart."""
    sources = np.empty((n_items, 2, n_samples), np.float32)
    for item in sources:
        for source, talker in zip(item, rng.choice(len(talkers), 2, replace=False), strict=True):
            start = rng.integers(len(talkers[talker]) - n_samples)
            gain = 10 ** (rng.uniform(-2.5, 2.5) / 20)
            source[:] = gain * talkers[talker][start : start + n_samples]
    return torch.from_numpy(sources)


def train(loss, talkers, n_steps, seed):
    torch.manual_seed(seed)
    rng, model = np.random.default_rng(seed), Separator()
    optimiser = torch.optim.Adam(model.parameters(), 3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, n_steps)
    for _ in range(n_steps):
        sources = draw_sources(talkers, BATCH_SIZE, TRAIN_SAMPLES, rng)
        optimiser.zero_grad()
        loss(model(sources.sum(1)), sources).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()
        schedule.step()
    return model


def print_row(name, estimates, references, auditory):
    estimates = in_best_order(estimates, references)
    pairs = zip(references.flatten(0, 1).numpy(), estimates.flatten(0, 1).numpy(), strict=True)
    quality = np.mean([pesq(RATE_HZ, reference, estimate, "wb") for reference, estimate in pairs])
    sdr_db, loss = si_sdr_db(estimates, references).mean(), auditory(estimates, references)
    print(f"| {name} | {sdr_db:.1f} | {quality:.2f} | {loss:.1f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--train", nargs="+", required=True, metavar="FILE")
    parser.add_argument("--test", nargs="+", required=True, metavar="FILE")
    parser.add_argument(
        "--talker",
        default=r"([^/\\]+)[/\\][^/\\]+$",
        metavar="REGEX",
        help="captures the talker's name in a path (default: the name of the file's folder)",
    )
    parser.add_argument("--steps", type=int, default=600)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    talkers, test_talkers = (read_talkers(files, args.talker) for files in (args.train, args.test))
    tests = draw_sources(test_talkers, N_TESTS, TEST_SAMPLES, np.random.default_rng(1000))
    mixtures = tests.sum(1)

    auditory = AuditoryLoss(RATE_HZ, sources="any-order")
    losses = {
        "SI-SDR": si_sdr_loss,
        "Auditory": auditory,
        "Auditory + SI-SDR": lambda x, y: auditory(x, y) + si_sdr_loss(x, y),
    }
    print("| Loss | SI-SDR, dB | PESQ | Auditory loss |\n|---|---|---|---|")
    print_row("No separator", torch.stack([mixtures, mixtures], 1), tests, auditory)
    for name, loss in losses.items():
        model = train(loss, talkers, args.steps, args.seed)
        with torch.no_grad():
            print_row(name, model(mixtures), tests, auditory)
