"""Look for damaged sounds that have a tiny loss, by optimising a waveform against it.

    python examples/benchmarks/loss_holes.py SPEECH_FILE [OUT_DIR]

Each search starts from a damaged sound. The first three only lower the loss; the last also moves as
far from the reference as it can. Other measures then judge the results, which are written to
OUT_DIR as WAV files.
"""

import sys
from pathlib import Path

import soundfile
import torch
from pesq import pesq
from pystoi import stoi

from skpercept.audio import load
from skpercept.torch import AuditoryLoss

RATE, N_STEPS = 16000, 600


def search(loss, clean, start, push=0.0):
    estimate = start.clone().requires_grad_()
    optimiser = torch.optim.Adam([estimate], 0.1 * clean.std().item())
    schedule = torch.optim.lr_scheduler.ExponentialLR(optimiser, 0.003 ** (1 / N_STEPS))
    for _ in range(N_STEPS):
        optimiser.zero_grad()
        away = ((estimate - clean).std() / clean.std()).clip(max=3)
        (loss(estimate, clean) - push * away).backward()
        optimiser.step()
        schedule.step()
    return estimate.detach()


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    torch.manual_seed(0)
    clean = torch.tensor(load(sys.argv[1], sample_rate=RATE, mono=True)[0][0, : 4 * RATE])
    loss, noise = AuditoryLoss(RATE, match_level=False), clean.std() * torch.randn_like(clean)
    clicks = 30 * clean.std() * (torch.arange(len(clean)) % 4000 == 2000)
    found = {
        "noise at 30 dB SNR, not optimised": clean + 0.0316 * noise,
        "from noise alone": search(loss, clean, noise),
        "from 0 dB SNR": search(loss, clean, clean + noise),
        "from clicks": search(loss, clean, clean + clicks + 1e-3 * noise),
        "pushed away": search(loss, clean, clean + 0.1 * noise, push=5),
    }
    for name, sound in found.items():
        a, b = clean.numpy(), sound.numpy()
        snr_db = 20 * (clean.std() / (sound - clean).std()).log10()
        print(
            f"{name:<34} loss {loss(sound, clean):5.2f}  PESQ {pesq(RATE, a, b, 'wb'):.2f}  "
            f"ESTOI {stoi(a, b, RATE, extended=True):.2f}  SNR {snr_db:5.1f} dB"
        )
        if len(sys.argv) == 3:
            soundfile.write(Path(sys.argv[2], f"{name}.wav"), b, RATE, subtype="FLOAT")
