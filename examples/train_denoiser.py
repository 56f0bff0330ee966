"""Train one small denoiser with each of three losses, and let other measures judge the results.

    pip install ".[torch,benchmark]"
    python examples/train_denoiser.py --train TALKER_A/*.wav --test TALKER_B/*.wav

Give it clean speech, with other talkers for the test than for training. The noise is synthetic.
"""

import argparse

import numpy as np
import soxr
import torch
import zimtohrli
from auraloss.freq import MultiResolutionSTFTLoss
from auraloss.time import SISDRLoss
from pesq import pesq
from pystoi import stoi

from skpercept.audio import load
from skpercept.torch import AuditoryLoss

RATE, N_FFT, CUT = 16000, 512, 24000


class Denoiser(torch.nn.Module):
    """A GRU that gives a complex mask, so it is free to change level and phase."""

    def __init__(self):
        super().__init__()
        self.gru = torch.nn.GRU(N_FFT // 2 + 1, 128, batch_first=True)
        self.mask = torch.nn.Linear(128, N_FFT + 2)

    def forward(self, noisy):
        window = torch.hann_window(N_FFT)
        spectra = torch.stft(noisy, N_FFT, N_FFT // 2, window=window, return_complex=True).mT
        gain, turn = self.mask(self.gru((spectra.abs() + 1e-3).log() / 3)[0]).chunk(2, -1)
        masked = spectra * torch.polar(2 * gain.sigmoid(), turn)
        return torch.istft(masked.mT, N_FFT, N_FFT // 2, window=window, length=noisy.shape[-1])


def with_noise(clean, rng):
    """Add noise with a random spectrum and a slow modulation, at an SNR of 0 to 15 dB."""
    hz = np.fft.rfftfreq(len(clean), 1 / RATE)
    colour = (hz + 100) ** rng.uniform(-1, 0) * np.interp(
        hz, np.linspace(0, 8000, 9), rng.uniform(0.3, 1, 9)
    )
    noise = np.fft.irfft(np.fft.rfft(rng.standard_normal(len(clean))) * colour, len(clean))
    noise *= 1 + rng.uniform(0, 0.6) * np.sin(np.arange(len(clean)) / RATE * rng.uniform(1, 20))
    return (clean + noise / noise.std() * 0.05 * 10 ** (-rng.uniform(0, 15) / 20)).astype("f")


def train(loss, speech, n_steps, seed):
    torch.manual_seed(seed)
    rng, model = np.random.default_rng(seed), Denoiser()
    optimiser = torch.optim.Adam(model.parameters(), 3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, n_steps)
    for _ in range(n_steps):
        clean = np.stack([speech[at : at + CUT] for at in rng.integers(len(speech) - CUT, size=8)])
        noisy = np.stack([with_noise(clip, rng) for clip in clean])
        optimiser.zero_grad()
        loss(model(torch.tensor(noisy))[:, None], torch.tensor(clean)[:, None]).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()
        schedule.step()
    return model


def judge(clean, estimate):
    """Return the columns of the table, for one recording."""
    sdr = -SISDRLoss()(torch.tensor(estimate)[None], torch.tensor(clean)[None]).item()
    wide = (soxr.resample(x, RATE, 48000) for x in (clean, estimate))
    zim = 1000 * zimtohrli.Pyohrli().distance(*wide)
    level_db = 20 * np.log10(estimate.std() / clean.std())
    return pesq(RATE, clean, estimate, "wb"), stoi(clean, estimate, RATE, True), zim, sdr, level_db


def read(files):
    clips = (load(file, sample_rate=RATE, mono=True)[0][0] for file in files)
    return [clip * (0.05 / clip.std()) for clip in clips]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--train", nargs="+", required=True, metavar="FILE")
    parser.add_argument("--test", nargs="+", required=True, metavar="FILE")
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    speech, rng = np.concatenate(read(args.train)), np.random.default_rng(1000)
    tests = [(clean, with_noise(clean, rng)) for clean in read(args.test)]

    auditory = AuditoryLoss(sample_rate=RATE)
    losses = {
        "No denoiser": None,
        "MR-STFT": MultiResolutionSTFTLoss(),
        "Auditory": auditory,
        "Auditory + waveform": lambda x, y: (
            auditory(x, y) + 10 * (x - y).abs().mean() / y.abs().mean()
        ),
    }
    print(
        "| Loss | PESQ | ESTOI | Zimtohrli x 1000 | SI-SDR, dB | Level, dB |\n" + "|---" * 6 + "|"
    )
    for name, loss in losses.items():
        model = train(loss, speech, args.steps, args.seed) if loss else torch.nn.Identity()
        with torch.no_grad():
            scores = [judge(clean, model(torch.tensor(x)[None])[0].numpy()) for clean, x in tests]
        print(f"| {name} | {' | '.join(f'{x:.3g}' for x in np.mean(scores, axis=0))} |", flush=True)
