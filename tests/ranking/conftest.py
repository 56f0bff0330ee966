import pytest
import soundfile

from tests.sounds import melody, noisy

RATE = 16000


@pytest.fixture
def folders(tmp_path, monkeypatch):
    """Six clips in ref/, and four systems: good/ is the best but 20 dB down, and two are twins."""
    monkeypatch.chdir(tmp_path)
    systems = {"ref": 200, "bad": 5, "a/out": 20, "b/out": 20, "good": 40}
    for name, snr_db in systems.items():
        (tmp_path / name).mkdir(parents=True)
        for clip in range(6):
            sound = noisy(melody(0.6, RATE, seed=clip), snr_db) * (0.1 if name == "good" else 1)
            soundfile.write(f"{name}/{clip}.wav", sound, RATE)
    return list(systems)


@pytest.fixture
def rank(cli, folders):
    return lambda *words: cli("rank", "--jobs", 1, *words)
