"""Naming the causes of an auditory distance.

Each detector stands for one cause, and the core's terms are "added" or "missing" sound. But the
core also hears lost treble as missing sound, a click as added sound, and a change between channels
as sound that is added to one and missing from another. A rough comparison of the two clips tells
how much of the core to count under those three causes instead.

Level matching also turns a whole clip down if something loud was added to it, and the core then
hears the rest as missing. So the rough comparison matches the level of the part that is unchanged.
None of this changes the distance.
"""

import numpy as np
from numpy.typing import NDArray

from skpercept.hearing import N_BANDS, ClipFrames, Parameters, band_energy, specific_loudness
from skpercept.hearing.bands import band_edges_hz

_IN_WORDS = {
    "added": "added sound",
    "missing": "missing sound",
    "bandwidth": "lost treble",
    "clicks": "clicks",
    "pitch": "unsteady or changed pitch",
    "tones": "a changed or added steady tone",
    "spatial": "a change between the channels",
}
CAUSES = tuple(_IN_WORDS)
# For these detectors, a difference of one sign has an ordinary cause: a short mute is not a click,
# and hiss in an empty band is not lost treble.
_ORDINARY_SIGN = {"clicks": "missing", "bandwidth": "added"}
# The rough comparison takes at most about this many frames, evenly spaced.
_MAX_FRAMES = 256
# A band is lost if the test has less than this share (-10 dB) of the reference's energy in it.
_LOST_SHARE = 0.1
# A band of the reference is empty if it is this far (-50 dB) below the mean band.
_EMPTY_ENERGY = 1e-5
# The difference in ``events`` is nearly a peak value, and that in ``loudness`` is a mean. Added
# sound starts to count as clicks at the first of these ratios of the two, and wholly at the second.
_CLICK_CREST_FACTORS = (5, 10)
# A part of the test is unchanged if at least this share of the frames and bands have the same gain,
# within this range. Both values were chosen by trial on speech and music with known changes.
_MIN_UNCHANGED_SHARE = 0.15
_UNCHANGED_RANGE_DB = 1.0
# No cause is named below this distance. A copy that differs only in level has a tiny distance,
# from rounding errors alone.
_MIN_DISTANCE = 1e-3
_EDGES_HZ = band_edges_hz(N_BANDS)


def find_causes(
    terms_by_kind: NDArray,
    pooled: NDArray,
    pair: ClipFrames,
    parameters: Parameters,
    match_level: bool,
) -> tuple[dict[str, float], str | None]:
    """Return each cause's share of the distance, and the main cause in words."""
    by_sign = terms_by_kind.sum(axis=-1, dtype=np.float64)
    if not by_sign.sum() >= _MIN_DISTANCE:
        return {}, None

    def loudness(energy: NDArray) -> NDArray:
        return specific_loudness(energy, parameters.hearing) * parameters.importance

    reference, test = _matched_energy(pair, parameters)
    restored = test / _gain_of_unchanged_part(reference, test)
    reference_loudness = loudness(reference)
    matched_change = loudness(test) - reference_loudness
    change = loudness(restored) - reference_loudness

    first_lost_band, cutoff_hz = _lost_treble(
        reference.mean(axis=(0, 1)), restored.mean(axis=(0, 1))
    )
    treble_share = np.abs(change[..., first_lost_band:]).sum() / (np.abs(change).sum() + 1e-30)
    spatial_share = (1 - treble_share) * _share_between_channels(matched_change)
    # This much of the added and of the missing sound is real. Level matching made the rest, which
    # is counted under the other sign. The small constant keeps rounding errors from deciding.
    real_shares = np.ones(2)
    if match_level:
        small = 1e-3 * reference_loudness.sum() + 1e-30
        real_shares = ((_by_sign(change) + small) / (_by_sign(matched_change) + small)).clip(max=1)

    other_share = 1 - treble_share - spatial_share
    by_name = dict(zip(parameters.views, pooled, strict=True))
    crest_factor = by_name["events"] / (by_name["loudness"] + 1e-30)
    click_share = np.interp(crest_factor, _CLICK_CREST_FACTORS, (0, 1))

    sizes = dict.fromkeys(CAUSES, 0.0)
    ordinary = np.zeros(2)
    for view, view_by_sign in zip(parameters.views.values(), by_sign, strict=True):
        for index, sign in enumerate(("added", "missing")):
            if view.cause is None or _ORDINARY_SIGN.get(view.cause) == sign:
                ordinary[index] += view_by_sign[index]
            else:
                sizes[view.cause] += view_by_sign[index]
    sizes["bandwidth"] += ordinary.sum() * treble_share
    sizes["spatial"] += ordinary.sum() * spatial_share
    real = ordinary * real_shares
    added, missing = other_share * (real + (ordinary - real)[::-1])
    sizes["clicks"] += added * click_share
    sizes["added"], sizes["missing"] = added * (1 - click_share), missing
    shares = {cause: max(0.0, float(size / by_sign.sum())) for cause, size in sizes.items()}

    main = max(shares, key=shares.__getitem__)
    words = f"{'mostly' if shares[main] > 0.5 else 'partly'} {_IN_WORDS[main]}"
    if main == "bandwidth" and first_lost_band < N_BANDS:
        words += f", above {cutoff_hz / 1000:.1f} kHz"
    return shares, words


def _matched_energy(pair: ClipFrames, parameters: Parameters) -> NDArray:
    """``(2, n_channels, n_frames, N_BANDS)`` for some of the frames. Each clip has a mean of 1."""
    step = max(1, pair.pressure_pa.shape[-2] // _MAX_FRAMES)
    power = np.square(pair.pressure_pa[:, : pair.planes.n_channels, ::step])
    energy = band_energy(power, 1.0, parameters.hearing)
    return energy / (energy.mean(axis=(1, 2, 3), keepdims=True) + 1e-30)


def _gain_of_unchanged_part(reference: NDArray, test: NDArray) -> float:
    """The most common ratio of the test's energy to the reference's, or 1 if none is common."""
    has_sound = reference > _EMPTY_ENERGY
    in_both = has_sound & (test > _EMPTY_ENERGY**2)
    gains_db = 10 * np.log10(test[in_both] / reference[in_both])
    steps = np.rint(gains_db / _UNCHANGED_RANGE_DB).astype(int)
    if not len(steps):
        return 1.0
    is_common = steps == steps.min() + np.bincount(steps - steps.min()).argmax()
    if is_common.sum() < _MIN_UNCHANGED_SHARE * has_sound.sum():
        return 1.0
    return float(10 ** (gains_db[is_common].mean() / 10))


def _by_sign(change: NDArray) -> NDArray:
    """The sum of the rises, and the sum of the falls."""
    return np.array([change.clip(min=0).sum(), -change.clip(max=0).sum()], np.float64)


def _lost_treble(reference: NDArray, test: NDArray) -> tuple[int, float]:
    """From two long-term spectra, the first band above the test's cut-off, and that cut-off.

    The band is ``N_BANDS`` if no treble is lost.
    """
    has_sound = reference > _EMPTY_ENERGY
    kept = test / (reference + 1e-30)
    kept_bands = np.flatnonzero(has_sound & (kept > _LOST_SHARE))
    if not len(kept_bands) or not has_sound[kept_bands[-1] + 1 :].any():
        return N_BANDS, np.inf
    # The cut-off lies within the last band that is kept, in proportion to what is left of it.
    last = int(kept_bands[-1])
    left = min(1.0, kept[last] / np.median(kept[kept_bands]))
    return last + 1, _EDGES_HZ[last] + left * (_EDGES_HZ[last + 1] - _EDGES_HZ[last])


def _share_between_channels(change: NDArray) -> float:
    """1 if the channels' changes cancel, as when they are exchanged, and 0 if they are independent.

    For independent changes, the power of their sum equals the sum of their powers.
    """
    of_the_sum, of_each = np.square(change.sum(axis=0)).sum(), np.square(change).sum()
    return max(0.0, float(1 - of_the_sum / of_each)) if of_each else 0.0
