from contextlib import nullcontext

import numpy as np
import pytest
import soundfile

from skpercept import AudioWarning, distance
from skpercept.audio import limits, open_signal
from tests.audio.conftest import RATE
from tests.audio.files import encoded
from tests.sounds import melody, noisy

pytestmark = pytest.mark.filterwarnings("error::skpercept.AudioWarning")


def test_channels_may_be_on_either_axis(sound, metric):
    stereo = np.stack([sound, melody(2.0, seed=1)])
    assert distance(stereo, stereo.T.copy(), sample_rate=RATE, metric=metric) == 0


@pytest.mark.parametrize("n_channels", [2, 3, 6, 8, 11])
def test_the_same_sound_in_every_channel_is_mono(sound, metric, same, n_channels):
    copies = np.tile(sound, (n_channels, 1)), RATE
    assert distance(sound, copies, sample_rate=RATE, metric=metric, match_level=False) < same / 100


@pytest.mark.parametrize("channel", range(6))
def test_every_channel_of_5_1_is_heard(sound, metric, same, channel):
    surround = np.tile(sound, (6, 1))
    damaged = surround.copy()
    damaged[channel] = noisy(sound, 0)
    assert distance((surround, RATE), (damaged, RATE), metric=metric) > same


def test_ogg_has_its_own_channel_order(sound, tmp_path):
    centre = np.zeros((len(sound), 6), np.float32)
    centre[:, 2] = sound
    soundfile.write(tmp_path / "a.ogg", centre[:, [0, 2, 1, 4, 5, 3]], RATE)
    one_sided = distance(
        centre, np.roll(centre, -1, axis=1), sample_rate=RATE, metric="auditory-v1"
    )
    assert distance((centre, RATE), tmp_path / "a.ogg", metric="auditory-v1") < one_sided / 3


def test_channels_that_cancel_are_not_silence(sound):
    opposed = np.stack([sound, -sound])
    with pytest.warns(AudioWarning, match="cancel.*channel 1 is scored alone"):
        assert distance(sound, opposed, sample_rate=RATE, metric="bm") == 0
    # The auditory metric keeps both ears, so it hears the inversion as width.
    assert distance(opposed, np.zeros_like(sound), sample_rate=RATE) > distance(
        opposed, sound, sample_rate=RATE
    )
    surround = np.zeros((6, len(sound)))
    surround[0], surround[4] = sound, -sound * 2**0.5
    with pytest.warns(AudioWarning, match="cancel"):
        assert distance((surround, RATE), sound, sample_rate=RATE) < 0.01


def test_channels_that_cancel_for_a_while_warn(sound):
    opposed = np.stack([sound, sound])
    opposed[1, RATE:] *= -1
    with pytest.warns(AudioWarning, match="cancel in the downmix for about 1 s"):
        distance(sound, opposed, sample_rate=RATE, metric="bm")
    assert [note.kind for note in open_signal((opposed, RATE), n_channels=1).notes] == ["channels"]


@pytest.mark.parametrize("match_level", [True, False])
def test_silence_is_finite(sound, metric, same, match_level):
    options = {"sample_rate": RATE, "metric": metric, "match_level": match_level}
    silence = np.zeros_like(sound)
    assert 10 * same < distance(sound, silence, **options) < np.inf
    with pytest.warns(AudioWarning, match="no sound") if match_level else nullcontext():
        assert 0 < distance(silence, sound, **options) < np.inf
    assert distance(silence, silence[:100], **options) == 0


@pytest.mark.parametrize("scale", [1e-25, 1e11])
def test_extreme_levels_are_the_same(sound, metric, same, scale):
    assert distance(sound, sound * scale, sample_rate=RATE, metric=metric) < same / 100


def test_less_than_a_frame_is_padded_and_scored(sound, metric):
    short = sound[2000:2200]
    assert distance(short, short, sample_rate=RATE, metric=metric) == 0
    assert 0 < distance(short, noisy(short), sample_rate=RATE, metric=metric) < np.inf


def whole(signal):
    return signal.read(0, signal.n_samples)


@pytest.mark.parametrize("is_long", [False, True])
@pytest.mark.parametrize("n_channels", [1, 2])
@pytest.mark.parametrize("kind", ["mono", "twice", "opposed", "partly opposed", "5.1", "4.0"])
def test_mixing_later_equals_mixing_while_reading(kind, n_channels, is_long, monkeypatch):
    if is_long:
        monkeypatch.setattr(limits, "MEMORY_BYTES", 10_000)
        monkeypatch.setattr(limits, "BLOCK_SAMPLES", 1500)
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, (6, 8000))
    four = encoded(noise[:4].T, 8000, format="WAVEX")
    four[40:44] = (0x107).to_bytes(4, "little")  # The mask of FL, FR, FC and BC, which is not quad.
    clip = {
        "mono": noise[0],
        "twice": noise[[0, 0]],
        "opposed": np.stack([noise[0], -noise[0]]),
        "partly opposed": np.stack([noise[0], noise[0] * np.repeat([1, -1], 4000)]),
        "5.1": noise,
        "4.0": four,
    }[kind]
    expected = open_signal(clip, array_rate=8000, n_channels=n_channels)
    mixed = open_signal(clip, array_rate=8000, n_channels=None).downmixed(n_channels)
    np.testing.assert_array_equal(whole(mixed), whole(expected))
    for name in ("notes", "peak", "n_source_channels", "speakers", "is_long"):
        assert getattr(mixed, name) == getattr(expected, name)
    assert mixed.n_source_channels == {"mono": 1, "5.1": 6, "4.0": 4}.get(kind, 2)
