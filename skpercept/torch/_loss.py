"""The auditory distance for batches of tensors. It runs the same map as the scorer."""

# The manual is built without PyTorch, so the annotations must not be evaluated.
from __future__ import annotations

import math
import os
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from itertools import permutations
from numbers import Real
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from skpercept._scoring import AuditoryDistance, MetricLike
from skpercept.audio import limits
from skpercept.comparison import Scorer
from skpercept.hearing import (
    MIXTURE_PARAMETER_SET,
    AuditoryMap,
    ClipFrames,
    gradient_weight,
    indices_like,
    load_parameters,
    mixture_gain,
    mixture_level,
)
from skpercept.torch._frames import frames_of

# On a CPU, groups of about this many samples fit in the caches and run fastest.
_CPU_SAMPLES = 2**19
# Up to this many sources, all orders are tried on the device. For SciPy, a GPU has to wait.
_MAX_ENUMERATED_SOURCES = 6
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
        The auditory metric, unchanged or fitted to your listeners.
    match_level : bool, default=True
        Ignore each clip's level. If False, full scale is 1.0. Polarity never counts.
    reduction : {"mean", "sum", "none"}, default="mean"
        How the losses of a batch's items are combined.
    sources : {None, "fixed", "any-order"}, default=None
        For a separator, whose output has an axis of sources after the batch. An item's loss is
        the mean over its sources. "fixed" compares each estimate with the reference at the same
        index, and "any-order" takes the best assignment for each item. The sources of an item
        share one gain, so their levels relative to each other count.

    Examples
    --------
    >>> reference = torch.randn(2, 8000, generator=torch.Generator().manual_seed(0))
    >>> estimate = reference.clip(-1, 1).requires_grad_()
    >>> AuditoryLoss(sample_rate=16000)(estimate, reference).backward()
    >>> bool(estimate.grad.isfinite().all())
    True

    Two sources in the wrong order:

    >>> sources = reference[None]
    >>> AuditoryLoss(16000, sources="any-order")(sources.flip(1), sources).item() < 0.001
    True
    """

    sources: str | None = None  # A loss that was pickled by an earlier release finds this value.

    def __init__(
        self,
        sample_rate: int,
        *,
        metric: MetricLike = "auditory",
        match_level: bool = True,
        reduction: str = "mean",
        sources: str | None = None,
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
        if sources not in (None, "fixed", "any-order"):
            raise ValueError(f"sources must be None, 'fixed' or 'any-order', not {sources!r:.80}.")
        self.sample_rate, self.reduction, self.sources = int(sample_rate), reduction, sources
        self._scorer = Scorer(metric, match_level=match_level)
        recipe = self._scorer.recipe
        settings = recipe.settings
        if (
            not isinstance(recipe.metric, AuditoryDistance)
            or recipe.steps
            or settings.match_level
            or settings.channels == "mono"
            or settings.channel is not None
        ):
            shown = metric if isinstance(metric, str | os.PathLike) else self._scorer.name
            raise ValueError(
                f"The loss needs the auditory metric, as shipped or refitted, not {shown}."
            )

    def extra_repr(self) -> str:
        name = self._scorer.name
        text = f"sample_rate={self.sample_rate}, metric={name!r}, reduction={self.reduction!r}"
        return f"{text}, sources={self.sources!r}" if self.sources else text

    # The compiler would cut the map's NumPy code into dozens of graphs, which takes minutes.
    @torch.compiler.disable
    def forward(
        self, estimate: Tensor, reference: Tensor, lengths: Tensor | Sequence[int] | None = None
    ) -> Tensor:
        """Return the loss of ``estimate`` against ``reference``.

        Parameters
        ----------
        estimate, reference : Tensor
            Both are ``(n_samples,)``, ``(batch, n_samples)`` or ``(batch, n_channels, n_samples)``.
            With ``sources``, they are ``(batch, n_sources, n_samples)`` or
            ``(batch, n_sources, n_channels, n_samples)``.
        lengths : Tensor or sequence of int, default=None
            Each item's number of samples before its padding. They are read on the CPU, as
            ``pack_padded_sequence`` reads its own.

        Returns
        -------
        Tensor
            A single number, or one for each item if ``reduction`` is "none".
        """
        _check_tensors(estimate, reference)
        n_items, n_sources, n_channels, n_samples = shape = self._full_shape(tuple(estimate.shape))
        is_double = torch.float64 in (estimate.dtype, reference.dtype)
        dtype, device = torch.float64 if is_double else torch.float32, estimate.device.type
        max_samples = _CPU_SAMPLES // (n_sources * n_channels) if device == "cpu" else math.inf
        sizes, group_lengths = _groups(_lengths(lengths, n_items, n_samples), max_samples)
        references, estimates = (
            each.to(dtype).reshape(shape).split(sizes) for each in (reference, estimate)
        )
        can_cast = torch.amp.is_autocast_available(device)
        # Half precision would lose the quiet bands, which count for much.
        with torch.autocast(device, enabled=False) if can_cast else nullcontext():
            groups = zip(references, estimates, group_lengths, strict=True)
            losses = torch.cat([self._losses(a[..., :n], b[..., :n]) for a, b, n in groups])
        return _REDUCTIONS[self.reduction](losses if estimate.ndim > 1 else losses[0])

    def _full_shape(self, shape: tuple[int, ...]) -> tuple[int, int, int, int]:
        """Check the input's shape, and return it as (batch, n_sources, n_channels, n_samples)."""
        if self.sources:
            is_valid = len(shape) in (3, 4)
            wanted = "(batch, n_sources, n_samples) or (batch, n_sources, n_channels, n_samples)"
        else:
            is_valid = len(shape) in (1, 2, 3)
            wanted = "(n_samples,), (batch, n_samples) or (batch, n_channels, n_samples)"
        if not is_valid or 0 in shape or _has_time_elsewhere(shape):
            advice = " For the output of a separator, pass sources='fixed' or 'any-order'."
            raise ValueError(
                f"The loss takes the shape {wanted}, with time last; not {shape}."
                + (advice if len(shape) == 4 and not self.sources else "")
            )
        n_sources = shape[1] if self.sources else 1
        n_channels = math.prod(shape[1:-1]) // n_sources
        if n_channels > 2 and self._scorer.recipe.settings.channels != "all":
            raise ValueError(
                f"With {self._scorer.name}, the loss takes one or two channels, but the shape "
                f"{shape} has {n_channels}. The default metric takes more."
            )
        if n_channels > limits.MAX_CHANNELS:
            raise ValueError(
                f"The loss takes up to {limits.MAX_CHANNELS} channels, but the shape {shape} has "
                f"{n_channels}."
            )
        return shape[0] if len(shape) > 1 else 1, n_sources, n_channels, shape[-1]

    def _losses(self, reference: Tensor, estimate: Tensor) -> Tensor:
        """The loss of each item of ``(batch, n_sources, n_channels, n_samples)``."""
        recipe = self._scorer.recipe
        metric = cast(AuditoryDistance, recipe.metric)
        references = frames_of(reference, self.sample_rate, recipe.settings)
        estimates = frames_of(estimate, self.sample_rate, recipe.settings)
        weight = None
        if self.sources and metric.match_level:
            references, estimates, weight = _with_mixture_gains(references, estimates)
            metric = replace(metric, match_level=False)
        if self.sources == "any-order":
            # Each source is mapped once. The views then broadcast to all pairs of sources.
            rows = references._replace(pressure_pa=references.pressure_pa[:, :, None])
            columns = estimates._replace(pressure_pa=estimates.pressure_pa[:, None])
            distances = _of_best_assignment(metric.between(metric.map(rows), metric.map(columns)))
        else:
            maps = metric.map(references), metric.map(estimates)
            distances = metric.between(*maps)
            if metric.match_level and isinstance(maps[0], AuditoryMap):
                levels = maps[0].level, cast(AuditoryMap, maps[1]).level
                weight = gradient_weight(*levels, metric.parameters)
        losses = distances.mean(dim=1)
        if weight is not None:
            # The difference is exactly 0, so the weight changes only the gradient.
            losses = losses.detach() + weight.detach().flatten() * (losses - losses.detach())
        # The map would treat a NaN as silence. The second term makes the loss NaN instead.
        return losses + 0 * (reference + estimate).detach().sum(dim=(1, 2, 3))


def _with_mixture_gains(
    references: ClipFrames, estimates: ClipFrames
) -> tuple[ClipFrames, ClipFrames, Tensor]:
    """Apply one gain to each item's references, and another to its estimates.

    The axes begin with batch and source. The third result is each item's ``gradient_weight``.
    """
    parameters, matched, levels = load_parameters(MIXTURE_PARAMETER_SET), [], []
    for frames in (references, estimates):
        sources = [frames._replace(pressure_pa=each) for each in frames.pressure_pa.unbind(1)]
        level = mixture_level(sources, parameters)
        gain = mixture_gain(level, parameters)
        matched.append(frames._replace(pressure_pa=frames.pressure_pa * gain[:, None]))
        levels.append(level.detach())
    return matched[0], matched[1], gradient_weight(levels[0], levels[1], parameters)


def _of_best_assignment(distances: Tensor) -> Tensor:
    """From ``(batch, n_references, n_estimates)``, each reference's distance to its estimate."""
    n_sources, costs = distances.shape[-1], distances.detach()
    if n_sources <= _MAX_ENUMERATED_SOURCES:
        orders = indices_like(list(permutations(range(n_sources))), costs)
        totals = costs[:, torch.arange(n_sources, device=costs.device), orders].sum(dim=-1)
        best = orders[totals.argmin(dim=-1)]
    else:
        from scipy.optimize import linear_sum_assignment

        solved = [linear_sum_assignment(each)[1] for each in costs.nan_to_num().cpu().numpy()]
        best = torch.as_tensor(np.array(solved), device=costs.device)
    return distances.gather(-1, best[..., None])[..., 0]


def _check_tensors(estimate: Tensor, reference: Tensor) -> None:
    for name, value in (("estimate", estimate), ("reference", reference)):
        if not (isinstance(value, Tensor) and value.is_floating_point()):
            found = value.dtype if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(f"The {name} must be a tensor of floats, not {found}.")
    if estimate.shape != reference.shape or estimate.device != reference.device:
        raise ValueError(
            f"The estimate has shape {tuple(estimate.shape)} on {estimate.device}, but the "
            f"reference has {tuple(reference.shape)} on {reference.device}. They must be the same."
        )


def _has_time_elsewhere(shape: tuple[int, ...]) -> bool:
    """Whether the last axis is so short that it must hold channels or sources, and not time."""
    if len(shape) == 2:
        return shape[1] <= 2 < shape[0]
    return any(size > max(2, shape[-1]) for size in shape[1:-1])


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


def _groups(lengths: list[int], max_samples: float) -> tuple[list[int], list[int]]:
    """Group neighbouring items of equal length, so that no padding is ever analysed.

    Returns the number of items in each group, and their length.
    """
    sizes: list[int] = []
    group_lengths: list[int] = []
    for length in lengths:
        if not sizes or group_lengths[-1] != length or sizes[-1] * length >= max_samples:
            sizes.append(0)
            group_lengths.append(length)
        sizes[-1] += 1
    return sizes, group_lengths
