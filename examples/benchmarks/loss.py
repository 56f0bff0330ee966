"""The loss's cost, forward and backward, beside auraloss's MultiResolutionSTFTLoss.

    pip install ".[torch,benchmark]"
    python examples/benchmarks/loss.py

Batches are 8 mono clips. Time is CPU time on one thread: the median of rounds in which the two take
turns. Memory is what is kept for the backward pass.
"""

import statistics
import time

import torch
from auraloss.freq import MultiResolutionSTFTLoss

from skpercept.torch import AuditoryLoss


def step(loss, estimate, reference):
    """Return the CPU seconds of one step, and the megabytes kept for its backward pass."""
    kept = {}

    def note(tensor):
        kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    start = time.process_time()
    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        value = loss(estimate.clone().requires_grad_(), reference)
    value.backward()
    return time.process_time() - start, sum(kept.values()) / 1e6


if __name__ == "__main__":
    torch.set_num_threads(1)
    for rate, seconds in ((16000, 4), (16000, 40), (48000, 4)):
        reference, noise = torch.randn(2, 8, 1, rate * seconds)
        losses = {"MR-STFT": MultiResolutionSTFTLoss(), "ours": AuditoryLoss(rate)}
        rounds = [
            [step(loss, reference + 0.1 * noise, reference) for loss in losses.values()]
            for _ in range(4)
        ]
        times = [statistics.median(each[i][0] for each in rounds[1:]) for i in range(2)]
        for name, seconds_taken, (_, megabytes) in zip(losses, times, rounds[0], strict=True):
            print(
                f"{rate} Hz {seconds:3} s {name:<8}{1000 * seconds_taken:8.0f} ms "
                f"{seconds_taken / times[0]:5.2f} x {megabytes:7.0f} MB"
            )
