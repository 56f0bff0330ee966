"""The auditory distance for batches of tensors. It runs the same map as the scorer."""

import math
import os
from collections.abc import Sequence
from contextlib import nullcontext
from numbers import Real
from typing import cast

import torch
from torch import Tensor, nn

from skpercept._scoring import AuditoryDistance, MetricLike
from skpercept.audio import limits
from skpercept.comparison import Scorer
from skpercept.torch._frames import frames_of

# On a CPU, groups of about this many samples fit in the caches and run fastest.
_CPU_SAMPLES = 2**19
_REDUCTIONS = {"mean": torch.mean, "sum": torch.sum, "none": torch.clone}


class AuditoryLoss(nn.Module):
    """``skpercept.distance(reference, estimate, align=False)``, with a gradient.

    It has no parameters or buffers. It computes on its input's device, in float32 or, for such
    input, in float64.

    Parameters
    ----------
    sample_rate : int
        The rate of both signals, in Hz.
    metric : name, model file or fitted Pipeline, default="auditory"
        The auditory metric, as shipped or refitted.
    match_level : bool, default=True
        Ignore each clip's level. If False, full scale is 1.0. Polarity never counts.
    reduction : {"mean", "sum", "none"}, default="mean"
        How the losses of a batch's items are combined.

    Examples
    --------
    >>> reference = torch.randn(2, 8000, generator=torch.Generator().manual_seed(0))
    >>> estimate = reference.clip(-1, 1).requires_grad_()
    >>> AuditoryLoss(sample_rate=16000)(estimate, reference).backward()
    >>> bool(estimate.grad.isfinite().all())
    True
    """

    def __init__(
        self,
        sample_rate: int,
        *,
        metric: MetricLike = "auditory",
        match_level: bool = True,
        reduction: str = "mean",
    ) -> None:
        super().__init__()
        low, high = limits.MIN_SAMPLE_RATE_HZ, limits.MAX_SAMPLE_RATE_HZ
        rate = float(sample_rate) if isinstance(sample_rate, Real) else 0.0
        if not (low <= rate <= high and rate.is_integer()):
            raise ValueError(
                f"sample_rate must be a whole number of Hz from {low} to {high}, "
                f"not {sample_rate!r:.80}."
            )
        if reduction not in _REDUCTIONS:
            raise ValueError(f"reduction must be 'mean', 'sum' or 'none', not {reduction!r:.80}.")
        self.sample_rate, self.reduction = int(sample_rate), reduction
        self._scorer = Scorer(metric, match_level=match_level)
        recipe = self._scorer.recipe
        settings = recipe.settings
        if (
            not isinstance(recipe.metric, AuditoryDistance)
            or recipe.steps
            or settings.match_level
            or settings.channels == "mono"
        ):
            shown = metric if isinstance(metric, str | os.PathLike) else self._scorer.name
            raise ValueError(
                f"The loss needs the auditory metric, as shipped or refitted, not {shown}."
            )

    def extra_repr(self) -> str:
        name = self._scorer.name
        return f"sample_rate={self.sample_rate}, metric={name!r}, reduction={self.reduction!r}"

    def forward(
        self, estimate: Tensor, reference: Tensor, lengths: Tensor | Sequence[int] | None = None
    ) -> Tensor:
        """Return the loss of ``estimate`` against ``reference``.

        Both are ``(n_samples,)``, ``(batch, n_samples)`` or ``(batch, n_channels, n_samples)``,
        in mono or stereo. ``lengths`` gives each item's samples before its padding. They are read
        on the CPU, as ``pack_padded_sequence`` reads its own.
        """
        _check(estimate, reference)
        wide = torch.float64 in (estimate.dtype, reference.dtype)
        shape = len(estimate) if estimate.ndim > 1 else 1, -1, estimate.shape[-1]
        pair = [(x.double() if wide else x.float()).reshape(shape) for x in (reference, estimate)]
        device = estimate.device.type
        most = _CPU_SAMPLES // pair[0].shape[1] if device == "cpu" else math.inf
        items = _groups(_lengths(lengths, shape[0], shape[-1]), most)
        can_cast = torch.amp.is_autocast_available(device)
        # Half precision would lose the quiet bands, which count for much.
        with torch.autocast(device, enabled=False) if can_cast else nullcontext():
            groups = [self._distances(*(x[some, :, :n] for x in pair)) for n, some in items]
        order = torch.tensor([item for _, some in items for item in some]).argsort()
        losses = torch.cat(groups)[order.to(estimate.device)]
        return _REDUCTIONS[self.reduction](losses if estimate.ndim > 1 else losses[0])

    def _distances(self, *pair: Tensor) -> Tensor:
        recipe = self._scorer.recipe
        metric = cast(AuditoryDistance, recipe.metric)
        views = (metric.map(frames_of(x, self.sample_rate, recipe.settings)) for x in pair)
        # The map would treat a NaN as silence. The second term makes the loss NaN instead.
        return metric.between(*views) + 0 * (pair[0] + pair[1]).detach().sum(dim=(1, 2))


def _check(estimate: Tensor, reference: Tensor) -> None:
    for name, value in (("estimate", estimate), ("reference", reference)):
        if not (isinstance(value, Tensor) and value.is_floating_point()):
            found = (
                getattr(value, "dtype", "") if isinstance(value, Tensor) else type(value).__name__
            )
            raise ValueError(f"The {name} must be a tensor of floats, not {found}.")
    shape = tuple(estimate.shape)
    if shape != reference.shape or estimate.device != reference.device:
        raise ValueError(
            f"The estimate has shape {shape} on {estimate.device}, but the reference has "
            f"{tuple(reference.shape)} on {reference.device}. They must be the same."
        )
    # No clip is two samples long, so a last axis of one or two holds channels.
    if (
        not 1 <= len(shape) <= 3
        or 0 in shape
        or (len(shape) == 3 and shape[1] > 2)
        or (len(shape) > 1 and shape[-1] <= 2 < shape[-2])
    ):
        raise ValueError(
            "The loss takes the shape (n_samples,), (batch, n_samples) or (batch, n_channels, "
            f"n_samples), with one or two channels and time last; not {shape}."
        )


def _lengths(lengths: Tensor | Sequence[int] | None, n_items: int, n_samples: int) -> list[int]:
    if lengths is None:
        return [n_samples] * n_items
    given = torch.atleast_1d(torch.as_tensor(lengths))
    if given.is_meta:  # It has no values to read.
        given = torch.full(given.shape, n_samples)
    if (
        given.shape != (n_items,)
        or given.is_floating_point()
        or not all(0 < n <= n_samples for n in given.tolist())
    ):
        raise ValueError(
            f"lengths must be {n_items} whole numbers of samples from 1 to {n_samples}, "
            f"not {given.tolist()!s:.200}."
        )
    return given.tolist()


def _groups(lengths: list[int], most_samples: float) -> list[tuple[int, list[int]]]:
    """Group the items by their length, so that no padding is ever analysed."""
    groups: list[tuple[int, list[int]]] = []
    for length, item in sorted(zip(lengths, range(len(lengths)), strict=True)):
        if not groups or groups[-1][0] != length or len(groups[-1][1]) * length >= most_samples:
            groups.append((length, []))
        groups[-1][1].append(item)
    return groups
