import csv

import numpy as np
import pytest
import soundfile

from tests.sounds import melody, noisy


@pytest.fixture(scope="session")
def rated(tmp_path_factory):
    """A folder with six clips in three levels of noise, and synthetic ratings in ratings.csv."""
    folder = tmp_path_factory.mktemp("rated")
    rng = np.random.default_rng(0)
    rows = [["reference", "test", "score", "condition", "n_listeners", "score_sd"]]
    for clip in range(6):
        sound = melody(0.15, seed=clip)
        (folder / f"c{clip}").mkdir()
        soundfile.write(folder / f"c{clip}/ref.wav", sound, 44100)
        for snr_db in (40, 25, 10):
            test = f"c{clip}/{snr_db}.wav"
            soundfile.write(folder / test, noisy(sound, snr_db), 44100)
            score = round(2 * snr_db + rng.uniform(0, 15), 1)
            rows.append([f"c{clip}/ref.wav", test, score, f"{snr_db} dB", 4, 10])
    with (folder / "ratings.csv").open("w", newline="") as file:
        csv.writer(file).writerows(rows)
    return folder


@pytest.fixture
def quick_bootstrap(monkeypatch):
    """The command has no option for the number of resamples, and 2000 take a second a row."""
    from skpercept.evaluation import evaluate

    monkeypatch.setitem(evaluate.__kwdefaults__, "n_resamples", 100)


@pytest.fixture
def with_columns(rated, tmp_path):
    """Write the ratings elsewhere, with more columns or other values."""

    def write(columns):
        with (rated / "ratings.csv").open() as file:
            rows = list(csv.DictReader(file))
        for index, row in enumerate(rows):
            row |= {role: rated / row[role] for role in ("reference", "test")}
            row |= {name: values[index] for name, values in columns.items()}
        with (tmp_path / "more.csv").open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, rows[0])
            writer.writeheader()
            writer.writerows(rows)
        return tmp_path / "more.csv"

    return write
