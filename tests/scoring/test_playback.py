import numpy as np
import pytest

from skpercept._scoring.playback import lined_up, matching_gain
from skpercept.audio._alignment.align import AlignedTest
from skpercept.audio._alignment.timeline import Timeline
from skpercept.audio._reading.signal import open_signal
from tests.sounds import melody

RATE = 16000
TIME_S = np.arange(RATE) / RATE


def placed(test, **timeline):
    signal = open_signal(test, sample_rate=RATE, n_channels=2)
    return AlignedTest(signal, Timeline(RATE, **timeline), "exact", [])


@pytest.mark.parametrize("span", [(0, RATE), (1234, 1300)])
def test_a_delay_is_taken_out_and_nothing_else_changes(span):
    sound = np.stack([melody(1, RATE), melody(1, RATE, seed=1)])
    late = placed(np.pad(sound, ((0, 0), (777, 99)), constant_values=0.5), delays=(777,))
    np.testing.assert_allclose(lined_up(late, *span), sound[:, slice(*span)], atol=1e-7)


def test_a_change_of_delay_does_not_click():
    tone = np.cos(2 * np.pi * 100 * TIME_S)
    # Half a period: a plain splice would step from 1 to -1.
    (heard,) = lined_up(placed(tone, starts=(0, 8000), delays=(0, 80)), 0, 15000)
    assert np.abs(np.diff(heard)).max() < 2 * np.abs(np.diff(tone)).max()
    np.testing.assert_allclose(heard[8200:], -tone[8200:15000], atol=1e-6)


def test_the_gain_undoes_a_change_of_level_whatever_cannot_be_heard():
    sound = melody(1, RATE)[None]
    rumble = 0.3 + 0.1 * np.sin(2 * np.pi * 5 * TIME_S)
    test = np.repeat(sound / 4 + rumble, 2, axis=0)
    assert matching_gain(sound, test, RATE) == pytest.approx(4, rel=1e-3)


def test_silence_is_left_alone():
    sound = melody(1, RATE)[None]
    assert matching_gain(sound, 0 * sound, RATE) == matching_gain(0 * sound, sound, RATE) == 1
