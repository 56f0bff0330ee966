"""The line integral along one straight line.

The membrane's derivative jumps wherever a band crosses a tabulated level, which a fixed rule
integrates poorly. But the velocity ``J dx`` must integrate to ``f(end) - f(start)``, so each
piece's error can be measured, and the worst piece halved.
"""

import heapq
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from skpercept.geometry._chain import Chain, Floats

_NODES, _WEIGHTS = special.roots_sh_legendre(3)
_FIRST_PIECES = 8
# Differences of f below this share of f are rounding, which no halving removes.
_ROUNDING = 1e-12


class _Piece(NamedTuple):
    """Ordered so that a heap gives the largest error first."""

    minus_error: float
    low: float
    high: float
    length: float


def line_length(chain: Chain, start: Floats, end: Floats, rtol: float) -> float:
    """The perceptual length of the straight line between two frames."""

    def at(t: float) -> Floats:
        return (1 - t) * start + t * end

    def integrate(low: float, high: float) -> _Piece:
        change = (high - low) * (end - start)
        velocities = np.array([chain.push(at(low + (high - low) * t), change) for t in _NODES])
        first, last = chain.value(np.array([at(low), at(high)]))
        miss = np.linalg.norm(_WEIGHTS @ velocities - (last - first))
        error = max(0.0, float(miss - _ROUNDING * np.linalg.norm(np.abs(first) + np.abs(last))))
        return _Piece(-error, low, high, _WEIGHTS @ np.linalg.norm(velocities, axis=1))

    pieces = sorted(integrate(*ends) for ends in pairwise(np.linspace(0, 1, _FIRST_PIECES + 1)))
    error, length = -sum(p.minus_error for p in pieces), sum(p.length for p in pieces)
    while error > rtol * length and pieces[0].minus_error < 0:
        worst = heapq.heappop(pieces)
        middle = (worst.low + worst.high) / 2
        error, length = error + worst.minus_error, length - worst.length
        for half in integrate(worst.low, middle), integrate(middle, worst.high):
            error, length = error - half.minus_error, length + half.length
            # A true step in f, which tied levels can make, would otherwise be halved for ever.
            if half.high - half.low < _ROUNDING:
                error, length = error + half.minus_error, length - half.minus_error
                half = half._replace(minus_error=0.0)
            heapq.heappush(pieces, half)
    return length
