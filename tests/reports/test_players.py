import base64
import io

import numpy as np
import pytest
import soundfile

from skpercept._reports import players as module
from skpercept._reports.players import Players
from skpercept.comparison import Scorer

RATE = 48000


def bursts(duration_s, seed=0):
    """Noise that swells and fades, with a pause every second."""
    times = np.arange(int(duration_s * RATE)) / RATE
    noise = np.random.default_rng(seed).normal(0, 0.1, len(times))
    return noise * np.maximum(np.sin(2 * np.pi * times) + 0.5, 0) * (1.2 + np.sin(17 * times))


def heard(reference, test, around_s=None, **options):
    players = Players(1)
    player = players.add(Scorer(**options), (reference, RATE), (test, RATE), around_s=around_s)
    urls = players.sounds[player.reference], players.sounds[player.test]
    return player, *(soundfile.read(io.BytesIO(base64.b64decode(u.split(",")[1])))[0] for u in urls)


def test_a_late_quiet_copy_with_a_longer_pause_plays_as_its_reference():
    sound = bursts(5)
    cut = int(2.75 * RATE)
    test = 0.1 * np.r_[np.zeros(5000), sound[:cut], np.zeros(2880), sound[cut:]]
    _, reference, test = heard(sound, test)
    assert np.corrcoef(reference, sound)[0, 1] > 0.9999
    assert np.abs(test - reference).max() < 0.01


def test_what_the_scorer_leaves_in_is_heard():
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
    assert heard(sound, test, around_s=4)[0][2:4] == (1, 7)


def test_a_pages_audio_is_bounded_and_a_sound_is_stored_once(monkeypatch):
    monkeypatch.setattr(module, "MAX_AUDIO_BYTES", 300_000)
    players, scorer = Players(8), Scorer()
    clips = [(bursts(0.5, seed), RATE) for seed in (0, 0, 1, 2, 3, 4, 5, 6)]
    added = [players.add(scorer, clip, clip) for clip in clips]
    assert added[0] == added[1] and not added[2].problem and "small" in added[-1].problem
    assert sum(map(len, players.sounds.values())) <= 300_000


def test_audio_that_has_gone_costs_only_its_player(tmp_path):
    with pytest.warns(UserWarning, match="no player.*gone.wav"):
        player = Players(1).add(Scorer(), tmp_path / "gone.wav", tmp_path / "gone.wav")
    assert player.problem
