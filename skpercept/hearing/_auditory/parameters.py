"""The shipped parameter sets of the auditory metric. A released set never changes."""

import json
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skpercept.hearing._auditory.v1 import N_BANDS, VIEWS, Hearing, band_importance

PARAMETER_SETS = ("auditory-v1",)
REGION_CENTRES = (0.15, 0.5, 0.85)
"""Where along the cochlea the low, middle and high regions peak: 200 Hz, 1.7 kHz and 10 kHz."""


@dataclass(frozen=True)
class Parameters:
    hearing: Hearing
    weights: NDArray
    """One for each view."""
    pooling: NDArray
    """Each view's exponent of the mean over time; above 1, short events count for more."""
    midpoint: float
    steepness: float
    """Similarity is ``100 / (1 + (distance / midpoint) ** steepness)``."""

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "Parameters":
        return cls(
            Hearing(**data["hearing"]),
            np.array([data["weights"][view] for view in VIEWS]),
            np.array([data["pooling"][view] for view in VIEWS]),
            **data["similarity"],
        )

    def shipped_weights(self) -> NDArray:
        """``(n_views, 2, 3)``: alike for added and missing sound, and in every region."""
        return self.weights[:, None, None] * np.ones((2, 3))

    def regions(self) -> NDArray:
        """``(3, N_BANDS)``: each band's importance, shared between low, middle and high."""
        places = (np.arange(N_BANDS) + 0.5) / N_BANDS
        shares = np.array([np.interp(places, REGION_CENTRES, row) for row in np.eye(3)])
        return shares * band_importance(self.hearing)


@cache
def load_parameters(name: str) -> Parameters:
    """Read a shipped set by its name."""
    if name not in PARAMETER_SETS:
        raise ValueError(
            f"There is no parameter set {name!r}; this release has {', '.join(PARAMETER_SETS)}. "
            "If a newer skpercept made this metric, upgrade."
        )
    text = (files("skpercept") / "data" / f"{name}.json").read_text(encoding="utf-8")
    return Parameters.from_data(json.loads(text))
