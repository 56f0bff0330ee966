"""The largest audio that is accepted, and the size of the blocks in which it is processed."""

from numbers import Real

MAX_DURATION_S = 12 * 3600
MIN_SAMPLE_RATE_HZ = 1_000
MAX_SAMPLE_RATE_HZ = 768_000
MAX_CHANNELS = 64
# This is far above 32-bit PCM that was cast to floats without scaling, and low enough for the
# squares of the samples to fit in float32.
MAX_SAMPLE_VALUE = 1e12

# The number of samples in a block, over all its channels.
BLOCK_SAMPLES = 2**19
# A decoded clip that is larger than this is kept in a temporary file.
MEMORY_BYTES = 32 * 2**20


def block_length(n_channels: int, n_samples: int) -> int:
    """Return the number of samples per channel to read at a time from a clip of this size."""
    # A clip of only a few blocks is read as one, which saves joining the blocks afterwards.
    if n_channels * n_samples <= 4 * BLOCK_SAMPLES:
        return max(1, n_samples)
    return max(1, BLOCK_SAMPLES // n_channels)


def check_sample_rate(sample_rate: object) -> None:
    """Refuse a ``sample_rate`` argument that is not a number of Hz within the limits."""
    if getattr(sample_rate, "ndim", None) == 0 and hasattr(sample_rate, "item"):
        sample_rate = sample_rate.item()
    if not (
        isinstance(sample_rate, Real)
        and MIN_SAMPLE_RATE_HZ <= float(sample_rate) <= MAX_SAMPLE_RATE_HZ
    ):
        raise ValueError(
            f"sample_rate must be a number from {MIN_SAMPLE_RATE_HZ} to {MAX_SAMPLE_RATE_HZ} Hz, "
            f"not {sample_rate!r:.80}."
        )


def check_format(name: str, sample_rate: float, n_channels: int, n_samples: float) -> None:
    """Refuse a clip whose sample rate, number of channels or length is outside the limits."""
    if not MIN_SAMPLE_RATE_HZ <= sample_rate <= MAX_SAMPLE_RATE_HZ:
        raise ValueError(
            f"{name} has a sample rate of {sample_rate} Hz, outside the limits of "
            f"{MIN_SAMPLE_RATE_HZ} to {MAX_SAMPLE_RATE_HZ} Hz."
        )
    if n_channels > MAX_CHANNELS:
        raise ValueError(f"{name} has {n_channels} channels, over the limit of {MAX_CHANNELS}.")
    if n_samples > MAX_DURATION_S * sample_rate:
        raise ValueError(
            f"{name} has a duration of {n_samples / sample_rate / 3600:.1f} hours, over the "
            f"limit of {MAX_DURATION_S // 3600} hours. Split it into parts."
        )
