import base64
import io

import numpy as np
import pytest
import soundfile
from sklearn.pipeline import make_pipeline

from skpercept import CochlearBandTransformer, EuclideanMetric
from skpercept._reports import players as module
from skpercept._reports.players import Players
from skpercept.comparison import Scorer

RATE = 48000


def bursts(duration_s, seed=0):
    """Noise that swells and fades, with a pause every second."""
    times = np.arange(int(duration_s * RATE)) / RATE
    noise = np.random.default_rng(seed).normal(0, 0.1, len(times))
    return noise * np.maximum(np.sin(2 * np.pi * times) + 0.5, 0) * (1.2 + np.sin(17 * times))


def decode(url):
    return soundfile.read(io.BytesIO(base64.b64decode(url.split(",")[1])))


def heard(reference, test, **options):
    """Return a pair's player, and the samples of the reference and the test that it plays."""
    players = Players(1)
    player = players.add(Scorer(**options), (reference, RATE), (test, RATE))
    return player, *(decode(players.sounds[key])[0] for key in (player.reference, player.test))


def test_a_late_quiet_copy_with_a_longer_pause_plays_as_its_reference():
    sound = bursts(5)
    cut = int(2.75 * RATE)
    test = 0.1 * np.r_[np.zeros(5000), sound[:cut], np.zeros(2880), sound[cut:]]
    _, reference, test = heard(sound, test)
    assert np.corrcoef(reference, sound)[0, 1] > 0.9999
    assert np.abs(test - reference).max() < 0.01


def test_a_delay_and_a_level_that_the_scorer_does_not_remove_are_heard():
    sound = bursts(1)
    test = 0.25 * np.r_[np.zeros(480), sound[:-480]]
    _, reference, test = heard(sound, test, align=False, match_level=False)
    assert test[480:] == pytest.approx(0.25 * reference[:-480], abs=1e-4)


def test_the_excerpt_holds_the_worst_moment_or_the_time_asked_for():
    sound = bursts(12)
    test = sound.copy()
    test[int(10.1 * RATE) : int(10.4 * RATE)] = 0
    player, _, _ = heard(sound, test)
    assert player.start_s < 10.1 < 10.4 < player.stop_s == 12
    scorer = Scorer(align=False)
    player = Players(1).add_aligned(scorer, scorer.align(sound, test), around_s=4)
    assert (player.start_s, player.stop_s) == (1, 7)


@pytest.mark.parametrize(
    ("rate", "played_rate"), [(16000, 16000), (2000, 48000), (22050.5, 48000), (700_000, 48000)]
)
def test_any_rate_is_played_at_a_common_one_with_the_same_pitch_and_duration(rate, played_rate):
    tone = np.sin(2 * np.pi * 400 * np.arange(int(rate / 4)) / rate)
    front_end = CochlearBandTransformer(sample_rate=rate, align=False)
    scorer, players = Scorer(make_pipeline(front_end, EuclideanMetric())), Players(1)
    player = players.add(scorer, tone, 0.1 * tone)
    for key in (player.reference, player.test):
        samples, found_rate = decode(players.sounds[key])
        assert found_rate == played_rate
        assert len(samples) / played_rate == pytest.approx(0.25, abs=1e-3)
        assert np.abs(np.fft.rfft(samples, played_rate)).argmax() == 400
        assert samples.std() == pytest.approx(0.7 / np.sqrt(2), rel=0.06)


def test_a_pages_audio_is_bounded_and_a_sound_is_stored_once(monkeypatch):
    monkeypatch.setattr(module, "MAX_AUDIO_BYTES", 300_000)
    players, scorer = Players(8), Scorer()
    clips = [(bursts(0.5, seed), RATE) for seed in (0, 0, 1, 2, 3, 4, 5, 6)]
    added = [players.add(scorer, clip, clip) for clip in clips]
    assert added[0] == added[1] and not added[2].problem and "small" in added[-1].problem
    assert sum(map(len, players.sounds.values())) <= 300_000


def test_a_missing_file_gives_a_warning_and_a_note_in_place_of_its_player(tmp_path):
    with pytest.warns(UserWarning, match="no player.*gone.wav"):
        player = Players(1).add(Scorer(), tmp_path / "gone.wav", tmp_path / "gone.wav")
    assert player.problem
