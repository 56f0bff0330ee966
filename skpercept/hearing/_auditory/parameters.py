"""The shipped parameter sets of the auditory metric. A released set never changes."""

import json
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skpercept.hearing.bands import band_centres_hz

PARAMETER_SETS = ("auditory-v1", "auditory-v2")
N_BANDS = 48
REGION_CENTRES = (0.15, 0.5, 0.85)
"""Where along the cochlea the low, middle and high regions peak: 200 Hz, 1.7 kHz and 10 kHz."""


@dataclass(frozen=True)
class Hearing:
    """The constants of the map."""

    tilt_db_per_octave: float
    floor_db: float
    """The threshold of hearing, relative to the clip's mean band."""
    exponent: float
    """Loudness grows as this power of band energy."""
    loudness_adaptation: float
    spread_bands: float
    fast_s: float
    loudness_s: float
    slow_s: float
    edge_s: float
    """Changes fade in and out over this time: at a clip's ends they come from where it was cut."""
    envelope_s: float
    envelope_floor: float
    contrast_bands: int
    contrast_floor: float
    contrast_spread_bands: float
    contrast_s: float
    spatial_s: float
    nominal_db_spl: float
    nominal_loudness: float
    """Without level matching, every clip is taken to have this level and this mean loudness."""
    treble_exponent: float
    treble_limit_hz: float


@dataclass(frozen=True)
class FineHearing:
    """The constants that auditory-v2 adds."""

    pitch_low_hz: float
    pitch_high_hz: float
    """Nerve firing follows the waveform up to about here."""
    pitch_floor_db: float
    """A band this far under the clip's mean has too little in it to have a pitch."""
    lead_limit_hz: float
    """The ears compare their phases up to about here."""
    place_spread_bands: float
    """A sound is heard in one place, however its bands disagree."""
    silence_db: float
    silence_s: float
    """Silence is what lies ``silence_db`` under the loud parts, once smoothed over this time."""


@dataclass(frozen=True)
class View:
    """How one view's difference becomes a term of the distance."""

    weight: float
    pooling: float = 1.0
    """The exponent of the mean over time; above 1, short events count for more."""
    band_pooling: float = 1.0
    """The same over bands; above 1, a narrow peak counts for more."""
    knee: float = np.inf
    """The term is ``weight * x / (1 + x / knee)``, which keeps the triangle inequality."""
    lasting: bool = False
    """The view is one row for a whole stretch, and belongs to no moment."""


@dataclass(frozen=True, eq=False)
class Parameters:
    hearing: Hearing
    fine: FineHearing | None
    views: dict[str, View]
    midpoint: float
    steepness: float
    """Similarity is ``100 / (1 + (distance / midpoint) ** steepness)``."""

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "Parameters":
        return cls(
            Hearing(**data["hearing"]),
            FineHearing(**data["fine"]) if "fine" in data else None,
            {name: View(**view) for name, view in data["views"].items()},
            **data["similarity"],
        )

    def shipped_weights(self) -> NDArray:
        """``(n_views, 2, 3)``: alike for added and missing sound, and in every region."""
        return np.array([np.full((2, 3), view.weight) for view in self.views.values()])

    @cached_property
    def importance(self) -> NDArray:
        """How much each band counts, summing to 1."""
        weights = np.minimum(band_centres_hz(N_BANDS), self.hearing.treble_limit_hz)
        weights **= self.hearing.treble_exponent
        return weights / weights.sum()

    @cached_property
    def regions(self) -> NDArray:
        """``(3, N_BANDS)``: each band, shared between low, middle and high."""
        places = (np.arange(N_BANDS) + 0.5) / N_BANDS
        return np.array([np.interp(places, REGION_CENTRES, row) for row in np.eye(3)])


@cache
def load_parameters(name: str) -> Parameters:
    """Read a shipped set by its name."""
    if name not in PARAMETER_SETS:
        raise ValueError(
            f"There is no parameter set {name!r}; this release has {', '.join(PARAMETER_SETS)}. "
            "If a newer skpercept made this metric, upgrade."
        )
    file = Path(__file__).parents[2] / "data" / f"{name}.json"
    return Parameters.from_data(json.loads(file.read_bytes()))
