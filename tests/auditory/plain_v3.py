"""auditory-v3 from its description in docs/auditory.md: slow, in float64, and without our code.

It takes aligned clips of up to 15 s at 48 kHz that have no rumble, as ``(n_channels, n_samples)``.
"""

import numpy as np
from scipy import ndimage, signal

FRAME_RATE_HZ = 93.75
EDGES_HZ = 165.4 * (10 ** (2.1 * np.arange(49) / 48) - 0.88)
HZ = 165.4 * (10 ** (2.1 * (np.arange(48) + 0.5) / 48) - 0.88)
KHZ = HZ / 1000
EAR_DB = -2.184 * KHZ**-0.8 + 6.5 * np.exp(-0.6 * (KHZ - 3.3) ** 2) - 1e-3 * KHZ**3.6
TILT = 10 ** (-2 * np.log2(KHZ) / 10)
IMPORTANCE = np.minimum(HZ, 4000) ** 0.3 / np.sum(np.minimum(HZ, 4000) ** 0.3)
THRESHOLD = 10**-4.5
QUIETEST_LEVEL = 10 ** ((25 - 90.302) / 10) / 48
CORE = {"loudness": 8, "modulation": 97, "decay": 130, "envelope": 16.5, "contrast": 85}
DETECTORS = {"events": 15, "bandwidth": 40, "pitch": 155, "tones": 20, "width": 17, "lead": 24}
TIME_EXPONENTS = {"decay": 3, "events": 8}


def spectra_of(clip):
    padded = np.pad(clip, ((0, 0), (512, 1024)))
    starts = range(0, clip.shape[1] + 511, 512)
    frames = np.stack([padded[:, start : start + 1024] for start in starts], axis=1)
    return np.fft.rfft(frames * signal.get_window("hann", 1024)) / 256


def in_bands(power):
    bins = np.arange(513)[:, None]
    edges = EDGES_HZ / (48000 / 1024)
    overlap = (np.minimum(bins + 0.5, edges[1:]) - np.maximum(bins - 0.5, edges[:-1])).clip(0)
    return power @ overlap / 1.5 * 10 ** (EAR_DB / 10) * TILT


def smooth(values, seconds):
    half_length = np.ceil(4 * seconds * FRAME_RATE_HZ)
    taps = np.exp(-np.abs(np.arange(-half_length, half_length + 1)) / (seconds * FRAME_RATE_HZ))
    return ndimage.convolve1d(values, taps / taps.sum(), axis=-2, mode="nearest")


def blur(values, bands):
    return ndimage.gaussian_filter1d(
        values, bands, mode="nearest", radius=int(np.ceil(2.5 * bands))
    )


def over_time(values):
    return values.mean(axis=-2, keepdims=True)


def views_of(clip):
    spectra = spectra_of(clip)
    energy = in_bands(np.abs(spectra) ** 2)
    slow_energy = smooth(energy.mean(axis=0).mean(axis=1, keepdims=True), 0.2)
    loud_energy = np.sum(slow_energy**2) / np.sum(slow_energy)
    sounding = np.mean(slow_energy / (slow_energy + loud_energy * 10**-2.5))
    level = energy.mean() / sounding
    gain = 1 / level if level > QUIETEST_LEVEL else level / QUIETEST_LEVEL**2
    energy *= gain
    heard = (energy + THRESHOLD) ** 0.18 - THRESHOLD**0.18
    adapted = blur(heard, 0.8) / max(np.mean(heard @ IMPORTANCE) / sounding, 0.1) ** 0.5

    fast, medium, slow = (smooth(adapted, seconds) for seconds in (0.01, 0.025, 0.065))
    fall = np.maximum(-np.diff(fast, axis=1, prepend=fast[:, :1]), 0) * FRAME_RATE_HZ / 100
    position = np.arange(fast.shape[1])[:, None] + 0.5
    ramp = np.minimum(position, position[::-1]) / min(0.2 * FRAME_RATE_HZ, len(position) / 4)
    fade = np.sin(np.pi / 2 * ramp.clip(max=1)) ** 2
    ripple = np.abs(heard - ndimage.uniform_filter1d(heard, 7, mode="nearest"))
    treble = over_time(fade * energy).mean(axis=0) / TILT / sounding
    lagged = in_bands(np.abs(spectra) ** 2 * np.cos(2 * np.pi * np.arange(513) * 46.875 * 0.007))
    correlation = blur(gain * lagged.mean(axis=0), 0.8) / (
        blur(energy.mean(axis=0), 0.8) + 10**-2.5
    )
    correlation *= (HZ > 250) & (HZ < 5000)
    events = fast.copy()
    for end in (slice(5), slice(-5, None)):
        events[:, end] = fast[:, end].max(axis=1, keepdims=True)
    views = {
        "loudness": medium,
        "modulation": fade * (medium - slow),
        "decay": fade * smooth(fall, 0.01),
        "envelope": fade * (fast - slow) / np.sqrt(smooth((fast - slow) ** 2, 0.085) + 0.05**2),
        "contrast": blur(sounding * over_time(ripple) / (over_time(heard) + 0.3 * sounding), 1.2),
        "events": events * (HZ > 100),
        "bandwidth": sounding * np.sqrt(treble / (treble + 1e-4) + 1e-4) * (HZ > 3000),
        "pitch": smooth(correlation, 0.01) - smooth(correlation, 0.065),
        "tones": over_time(correlation),
    }
    views["bandwidth"] -= sounding * 0.01 * (HZ > 3000)

    pairs = [(a, b) for b in range(len(clip)) for a in range(b) if a in (0, b - 1)]
    width, lead = [0 * HZ[None]], [0 * HZ[None]]
    for a, b in pairs:
        weight = (medium[a] + medium[b]) / (energy[a] + energy[b] + 2 * THRESHOLD) * (HZ < 1500)
        width.append(over_time(weight * gain * in_bands(np.abs(spectra[a] - spectra[b]) ** 2 / 4)))
        lead.append(over_time(weight * gain * in_bands(np.imag(spectra[a] * spectra[b].conj()))))
    views |= {"width": np.array(width[1:] or width), "lead": np.array(lead[1:] or lead)}
    return {
        name: view / sounding ** (1 / TIME_EXPONENTS.get(name, 1)) for name, view in views.items()
    }


def plain_sizes(reference, test):
    """Each view's pooled and weighted difference."""
    a, b, sizes = views_of(reference), views_of(test), {}
    for name, weight in (CORE | DETECTORS).items():
        over_bands, exponent = (4 if name == "tones" else 1), TIME_EXPONENTS.get(name, 1)
        curve = (np.abs(a[name] - b[name]) ** over_bands @ IMPORTANCE) ** (1 / over_bands)
        sizes[name] = weight * np.mean(curve**exponent) ** (1 / exponent)
    return sizes


def plain_distance(reference, test):
    sizes = plain_sizes(reference, test)
    groups = [sum(sizes[name] for name in CORE), *(sizes[name] for name in DETECTORS)]
    return np.sum(np.power(groups, 4)) ** 0.25
