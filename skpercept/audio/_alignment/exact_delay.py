"""Stage 2: one delay, exact to the sample, for a test that preserves the waveform.

GCC-PHAT on short excerpts refines each candidate delay. The correlation of the whole waveforms
then chooses among the candidates. Steady tones give GCC-PHAT no clear peak, so they, and only they,
need a slower cross-correlation of long stretches.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from skpercept.audio._alignment import dsp, gcc_phat
from skpercept.audio._alignment.features import AlignmentFeatures

_WHOLE_CLIP_SHARE = 0.999


@dataclass(frozen=True)
class WaveformMatch:
    """How well the two waveforms agree at one delay."""

    delay: int
    r_squared: float
    """Their r² where they overlap."""
    score: float
    """``r_squared``, lowered if the overlap leaves out some of either clip's energy."""
    overlap_share: float
    """The share of a clip's energy that lies in the overlap, for the clip with the higher share."""
    is_confirmed: bool
    """Whether most excerpts show this delay on their own, and none clearly shows another."""
    holds_throughout: bool
    """Whether they agree in every part of the overlap that has sound, so no jump can be hidden."""

    @property
    def covers_one_clip(self) -> bool:
        """Whether practically all the sound of one clip lies in the overlap."""
        return self.overlap_share > _WHOLE_CLIP_SHARE

    @property
    def is_conclusive(self) -> bool:
        """Whether this one delay explains the pair, so that no later stage is needed."""
        return self.holds_throughout and self.is_confirmed and self.covers_one_clip


# The waveforms are unrelated if the best match is under both limits. The second lets a good match
# pass when the overlap is short.
_MIN_SCORE, _MIN_R_SQUARED = 0.02, 0.2


def best_match(
    reference: AlignmentFeatures, test: AlignmentFeatures, candidates: list[int], max_delay: int
) -> WaveformMatch | None:
    """Return the best match near any of the candidate delays, or None if there is none."""
    support_by_delay, is_tonal = _refine_candidates(reference, test, candidates, max_delay)
    if support_by_delay:
        matches = [
            match_at(reference, test, delay, support) for delay, support in support_by_delay.items()
        ]
    elif is_tonal and (match := _match_steady_tones(reference, test, max_delay)):
        matches = [match]
    else:
        return None
    best = max(matches, key=lambda match: match.score)
    if best.score < _MIN_SCORE and best.r_squared < _MIN_R_SQUARED:
        return None

    # Also try a delay of zero, if the best delay is very small or does not come from GCC-PHAT.
    if 0 not in support_by_delay and abs(best.delay) < reference.hop:
        # Two delays this close can be compared only on the same samples of the reference.
        support = support_by_delay.get(best.delay, 0)
        matches.append(match_at(reference, test, 0, support, overlap_delay=best.delay))
    elif not support_by_delay:
        matches.append(match_at(reference, test, 0, support=0))
    # Of the matches that are as good as the best, take the one with the smallest delay.
    ties = [match for match in matches if _is_tie(match, best, support_by_delay, reference.hop)]
    return min(ties, key=lambda match: abs(match.delay))


def _refine_candidates(
    reference: AlignmentFeatures, test: AlignmentFeatures, candidates: list[int], max_delay: int
) -> tuple[dict[int, float], bool]:
    """Return the delays that GCC-PHAT finds, with their support, and whether the sound is tonal."""
    support_by_delay: dict[int, float] = {}
    is_tonal = False
    for candidate in candidates:
        cross_spectra = gcc_phat.onset_cross_spectra(reference, test, candidate)
        offset = gcc_phat.summed_peak_offset(cross_spectra, reference.hop)
        if offset is None:
            # Excerpts that correlate well but give no sharp peak hold only a few frequencies.
            is_tonal = is_tonal or _most_excerpts_correlate(cross_spectra)
        elif abs(candidate + offset) <= max_delay:
            support = gcc_phat.support(cross_spectra, round(offset / reference.decimation))
            support_by_delay[candidate + offset] = support
    return support_by_delay, is_tonal


# By how much a score may be under the best and still tie with it. Noise moves a score by chance,
# so each margin grows with the share of power that the best match leaves unexplained.
_REPEAT_TIE_MARGIN = 0.05  # For another repeat of the music, which meets different noise.
_NEARBY_TIE_MARGIN = 1e-4  # For the same samples at a slightly different delay.
_TONAL_TIE_MARGIN = 0.25  # For steady tones, which match at many delays.
# These small fixed margins apply even when the best match is perfect.
_MIN_REPEAT_TIE_MARGIN, _MIN_TIE_MARGIN = 1e-3, 1e-6


def _is_tie(
    match: WaveformMatch, best: WaveformMatch, support_by_delay: dict[int, float], hop: int
) -> bool:
    """Return whether a match is as good as the best one, apart from chance."""
    unexplained = 1 - best.r_squared
    if match.delay in support_by_delay and abs(match.delay - best.delay) > hop:
        share = 1 - _REPEAT_TIE_MARGIN * unexplained - _MIN_REPEAT_TIE_MARGIN
        return match.score >= best.score * share
    margin = _NEARBY_TIE_MARGIN if support_by_delay else _TONAL_TIE_MARGIN
    return match.score >= best.score - margin * unexplained - _MIN_TIE_MARGIN


# Unrelated tones can correlate fairly well, so a tonal match must be close.
_MIN_TONAL_EXCERPT_CORRELATION = 0.9
_MIN_TONAL_R_SQUARED = 0.9
# These bound the cost of the long cross-correlation. At 48 kHz they are 11 s and 22 s.
_TONAL_LENGTH_SAMPLES = 2**19
_MAX_TONAL_DELAY_SAMPLES = 2**20


def _most_excerpts_correlate(cross_spectra: NDArray) -> bool:
    """Return whether most excerpts match closely without PHAT, each at an offset of its own."""
    # The spectra have unit norm over the positive frequencies only, so a perfect match gives 2.
    correlations = np.abs(dsp.circular_correlation(cross_spectra)).max(axis=1) / 2
    return bool(np.sum(correlations > _MIN_TONAL_EXCERPT_CORRELATION) > len(correlations) / 2)


def _match_steady_tones(
    reference: AlignmentFeatures, test: AlignmentFeatures, max_delay: int
) -> WaveformMatch | None:
    """Find the delay by plain cross-correlation, from the first sound of the reference on."""
    start = int(np.argmax(reference.energy > 0)) * reference.hop
    stop = min(start + _TONAL_LENGTH_SAMPLES, reference.signal.n_samples)
    limit = min(max_delay, _MAX_TONAL_DELAY_SAMPLES)
    lowest, highest = max(-limit, 1 - stop), min(limit, max(0, test.signal.n_samples - start))
    correlation = dsp.cross_correlation(
        reference.waveform(start, stop).astype(float),
        test.waveform(start + lowest, stop + highest).astype(float),
        0,
        highest - lowest,
    )
    match = match_at(reference, test, lowest + int(np.abs(correlation).argmax()), support=0)
    return match if match.r_squared > _MIN_TONAL_R_SQUARED else None


# A delay that the excerpts neither confirm nor contradict needs this r² to hold throughout.
_MIN_UNCONFIRMED_R_SQUARED = 0.5


def match_at(
    reference: AlignmentFeatures,
    test: AlignmentFeatures,
    delay: int,
    support: float,
    overlap_delay: int | None = None,
) -> WaveformMatch:
    """Compare the whole waveforms at a delay. ``support`` is from ``gcc_phat.support``.

    The comparison covers the part of the reference that overlaps the test at ``overlap_delay``,
    which is ``delay`` by default.
    """
    overlap_delay = delay if overlap_delay is None else overlap_delay
    start = max(0, -overlap_delay)
    stop = min(reference.signal.n_samples, test.signal.n_samples - overlap_delay)
    cross, reference_energy, test_energy = _window_products(reference, test, start, stop, delay)
    r_squared = min(cross.sum() ** 2 / max(reference_energy.sum() * test_energy.sum(), 1e-60), 1.0)

    reference_share = reference.energy_share(start, stop)
    test_share = test.energy_share(start + overlap_delay, stop + overlap_delay)
    score = r_squared * (reference_share * test_share) ** 0.5

    is_confirmed = support > gcc_phat.CONFIRMING_SUPPORT
    is_plausible = support != gcc_phat.CONTRADICTED and r_squared > _MIN_UNCONFIRMED_R_SQUARED
    holds_throughout = bool(is_confirmed or is_plausible) and _every_window_agrees(
        cross, reference_energy, test_energy, reference.energy.mean()
    )
    overlap_share = max(reference_share, test_share)
    return WaveformMatch(delay, r_squared, score, overlap_share, is_confirmed, holds_throughout)


_WINDOW_HOPS = 32  # 0.26 s


def _window_products(
    reference: AlignmentFeatures, test: AlignmentFeatures, start: int, stop: int, delay: int
) -> NDArray:
    """Return ``(3, n_windows)``: the sums of reference * test, of reference² and of test²."""
    hop = reference.hop
    n_hops = max(1, (stop - start) // hop)
    products = np.zeros((3, n_hops))
    for start_hop, stop_hop in reference.blocks(n_hops):
        x, x_sum, x_squares = reference.hops_with_sums(start_hop, stop_hop, start)
        y, y_sum, y_squares = test.hops_with_sums(start_hop, stop_hop, start + delay)
        products[:, start_hop:stop_hop] = np.vecdot(x, y), x_squares, y_squares
        # This equals removing each hop's mean first, which leaves out DC and rumble.
        products[:, start_hop:stop_hop] -= np.array([x_sum * y_sum, x_sum**2, y_sum**2]) / hop
    return np.add.reduceat(products, range(0, n_hops, _WINDOW_HOPS), axis=1)


# A window is too faint to judge if it has less than this share (-25 dB) of the mean energy.
_FAINT_ENERGY_SHARE = 0.003
# Added noise lowers a window's r² but not its least-squares gain, and a change of level does the
# opposite. A wrong delay lowers both. So a window agrees if it passes either of these limits.
_MIN_WINDOW_R_SQUARED = 0.5
_MIN_SHARE_OF_OVERALL_GAIN = 0.7


def _every_window_agrees(
    cross: NDArray, reference_energy: NDArray, test_energy: NDArray, mean_hop_energy: float
) -> bool:
    is_faint = reference_energy < _FAINT_ENERGY_SHARE * _WINDOW_HOPS * mean_hop_energy
    correlates = cross**2 > _MIN_WINDOW_R_SQUARED * reference_energy * test_energy
    gain = cross.sum() / (reference_energy.sum() + 1e-30)
    # This compares cross / reference_energy with the overall gain, whatever the sign of that gain.
    keeps_gain = cross * gain > _MIN_SHARE_OF_OVERALL_GAIN * gain**2 * reference_energy
    return bool(np.all(is_faint | correlates | keeps_gain))
