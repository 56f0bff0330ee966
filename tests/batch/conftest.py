import csv
import io

import pytest
import soundfile

from tests.sounds import melody, noisy

RATE = 16000


@pytest.fixture
def pairs_table(tmp_path):
    """A table of six pairs, of which the third has no test file and the fifth is cut short."""
    lines = ["reference,test"]
    for clip in range(2):
        sound = melody(1.0, RATE, seed=clip)
        soundfile.write(tmp_path / f"ref{clip}.wav", sound, RATE)
        for snr_db in (30, 20, 10):
            test = noisy(sound, snr_db)[: RATE // 2 if (clip, snr_db) == (1, 20) else None]
            soundfile.write(tmp_path / f"test{clip}_{snr_db}.wav", test, RATE)
            lines.append(f"ref{clip}.wav,test{clip}_{snr_db}.wav")
    (tmp_path / "test0_10.wav").unlink()
    (tmp_path / "pairs.csv").write_text("\n".join(lines) + "\n")
    return tmp_path / "pairs.csv"


@pytest.fixture
def batch(cli, pairs_table, monkeypatch):
    """Run the command in the table's folder, with one job."""
    monkeypatch.chdir(pairs_table.parent)
    return lambda *words: cli("batch", "--jobs", 1, *words)


def read_rows(text):
    return list(csv.DictReader(io.StringIO(text, newline="")))
