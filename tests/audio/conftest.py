import pytest

from skpercept import distance
from tests.sounds import melody, noisy

RATE = 44100


@pytest.fixture(scope="module")
def sound():
    return melody(2.0, RATE)


@pytest.fixture(scope="module", params=["auditory", "bm"])
def metric(request):
    return request.param


@pytest.fixture(scope="module")
def same(sound, metric):
    """A tenth of the distance of white noise at 15 dB SNR."""
    return 0.1 * distance(sound, noisy(sound), sample_rate=RATE, metric=metric)
