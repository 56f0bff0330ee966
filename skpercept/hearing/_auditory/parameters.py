"""The parameter sets of the auditory metric, from ``skpercept/data``. A released set is fixed."""

import json
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from skpercept.hearing.bands import band_centres_hz

PARAMETER_SETS = ("auditory-v1", "auditory-v2", "auditory-v3")
N_BANDS = 48
# A refit weighs low, middle and high frequencies separately. These regions peak at 200 Hz, 1.7 kHz
# and 10 kHz, given here as positions along the cochlea from 0 to 1.
_REGION_CENTRES = (0.15, 0.5, 0.85)


@dataclass(frozen=True)
class Hearing:
    """The constants that every version of the map has. Times are time constants, unless noted."""

    tilt_db_per_octave: float
    """Added to the gain of the outer and middle ear, with 0 dB at 1 kHz."""
    floor_db: float
    """The threshold of hearing, relative to the clip's mean band energy."""
    exponent: float
    """Loudness grows as this power of band energy."""
    loudness_adaptation: float
    """Loudness is divided by this power of the clip's mean loudness."""
    spread_bands: float
    """The standard deviation of the Gaussian that spreads loudness over neighbouring bands."""
    fast_s: float
    loudness_s: float
    slow_s: float
    """Loudness is smoothed over each of these three times, and the views compare the results."""
    edge_s: float
    """The duration of the fade at each end of a clip, for the views that have one."""
    envelope_s: float
    """The depth of the modulation is its RMS value over this time."""
    envelope_floor: float
    """A modulation that is shallower than this is not scaled up to full size."""
    contrast_bands: int
    """Spectral contrast compares each band with the mean of this many bands around it."""
    contrast_floor: float
    """Contrast is relative to a band's mean loudness plus this, so quiet bands count less."""
    contrast_spread_bands: float
    """The standard deviation of the Gaussian that blurs the contrast over bands."""
    segment_s: float
    """The approximate duration of a segment, over which the long-term views are averaged."""
    nominal_db_spl: float
    nominal_loudness: float
    """Without level matching, the gains are fixed at those for this level and mean loudness."""
    treble_exponent: float
    treble_limit_hz: float
    """A band's importance grows as this power of its frequency, up to this frequency."""


@dataclass(frozen=True)
class View:
    """How the difference in one view is pooled and weighted."""

    weight: float
    pooling: float = 1.0
    """The exponent of the power mean over time. Above 1, short events count for more."""
    band_pooling: float = 1.0
    """The exponent of the power mean over bands. Above 1, narrow peaks count for more."""
    long_term: bool = False
    """Whether the map averages the view over each segment, and returns that as a single frame."""
    faded: bool = False
    """Whether the view fades out at the clip's ends, where cutting the clip makes a change."""
    low_hz: float = 0.0
    high_hz: float = np.inf
    """The view has only the bands whose centres are between these frequencies."""
    cause: str | None = None
    """For a detector, the cause that it stands for. None for a view of the core."""

    @cached_property
    def bands(self) -> slice:
        """The bands that the view has."""
        return slice(
            *np.searchsorted(band_centres_hz(N_BANDS), (self.low_hz, self.high_hz)).tolist()
        )


@dataclass(frozen=True, eq=False)
class Parameters:
    """All the numbers of one version of the metric."""

    name: str
    hearing: Hearing
    own_constants: dict[str, float]
    """The constants that not every version has. The module of its map describes them."""
    views: dict[str, View]
    midpoint: float
    steepness: float
    """Similarity is ``100 / (1 + (distance / midpoint) ** steepness)``."""

    def shipped_weights(self) -> NDArray:
        """Return weights by view, sign and region, ``(n_views, 2, 3)``. A refit varies them."""
        return np.array([np.full((2, 3), view.weight) for view in self.views.values()])

    @cached_property
    def importance(self) -> NDArray:
        """How much each band counts in a mean over bands. The weights sum to 1."""
        weights = np.minimum(band_centres_hz(N_BANDS), self.hearing.treble_limit_hz)
        weights **= self.hearing.treble_exponent
        return weights / weights.sum()

    @cached_property
    def regions(self) -> NDArray:
        """``(3, N_BANDS)``: how much each band belongs to the low, middle and high region."""
        positions = (np.arange(N_BANDS) + 0.5) / N_BANDS
        return np.array([np.interp(positions, _REGION_CENTRES, row) for row in np.eye(3)])


@cache
def load_parameters(name: str) -> Parameters:
    """Read a shipped parameter set by its name."""
    if name not in PARAMETER_SETS:
        raise ValueError(
            f"There is no parameter set {name!r}; this release has {', '.join(PARAMETER_SETS)}. "
            "If a newer skpercept made this metric, upgrade."
        )
    data = json.loads((Path(__file__).parents[2] / "data" / f"{name}.json").read_bytes())
    views = {view: View(**settings) for view, settings in data["views"].items()}
    return Parameters(
        name, Hearing(**data["hearing"]), data["own_constants"], views, **data["similarity"]
    )
