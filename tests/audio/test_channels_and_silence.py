from contextlib import nullcontext

import numpy as np
import pytest

from skpercept import AudioWarning, distance
from skpercept.audio import open_signal
from tests.audio.conftest import RATE
from tests.sounds import melody, noisy

pytestmark = pytest.mark.filterwarnings("error::skpercept.AudioWarning")


def test_channels_may_be_on_either_axis(sound, metric):
    stereo = np.stack([sound, melody(2.0, seed=1)])
    assert distance(stereo, stereo.T.copy(), sample_rate=RATE, metric=metric) == 0


def test_channels_that_cancel_are_not_silence(sound):
    opposed = np.stack([sound, -sound])
    with pytest.warns(AudioWarning, match="cancel.*channel 1 is scored alone"):
        assert distance(sound, opposed, sample_rate=RATE, metric="bm") == 0
    # The auditory metric keeps both ears, so it hears the inversion as width.
    from_silence = distance(opposed, np.zeros_like(opposed), sample_rate=RATE)
    assert from_silence > distance(opposed, np.stack([sound, sound]), sample_rate=RATE)
    surround = np.zeros((6, len(sound)))
    surround[0], surround[4] = sound, -sound * 2**0.5
    with pytest.warns(AudioWarning) as caught:  # The numbers of channels differ too.
        assert distance((surround, RATE), sound, sample_rate=RATE) < 0.01
    assert any("cancel" in str(each.message) for each in caught)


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


@pytest.mark.parametrize(
    ("metric", "scale"),
    [
        ("auditory", 1e11),
        ("auditory-v2", 1e-25),
        ("auditory-v2", 1e11),
        ("bm", 1e-25),
        ("bm", 1e11),
    ],
    indirect=["metric"],
)
def test_extreme_levels_are_the_same(sound, metric, same, scale):
    assert distance(sound, sound * scale, sample_rate=RATE, metric=metric) < same / 100


def test_a_very_quiet_clip_fades_to_silence_in_v3(sound):
    def at(level_db):
        return distance(sound, sound / sound.std() * 10 ** (level_db / 20), sample_rate=RATE)

    matched, fading = at(-60), []
    for level_db in (-75, -85, -500):
        with pytest.warns(AudioWarning, match="silent"):
            fading.append(at(level_db))
    from_silence = distance(sound, np.zeros_like(sound), sample_rate=RATE)
    assert matched < 1e-3 < fading[0] < fading[1] < from_silence
    assert fading[2] == pytest.approx(from_silence)


def test_less_than_a_frame_is_padded_and_scored(sound, metric):
    short = sound[2000:2200]
    assert distance(short, short, sample_rate=RATE, metric=metric) == 0
    assert 0 < distance(short, noisy(short), sample_rate=RATE, metric=metric) < np.inf
