import numpy as np
import pytest
import soundfile

from tests.sounds import melody, noisy


@pytest.fixture(scope="session")
def rated_audio(tmp_path_factory):
    """Six clips of different lengths with synthetic ratings that follow their added noise."""
    folder = tmp_path_factory.mktemp("rated")
    arrays, paths, rows, target = [], [], ["reference,test,score"], []
    for clip in range(6):
        reference = melody(0.25 + 0.03 * clip, seed=clip)
        soundfile.write(folder / f"{clip}.wav", reference, 44100, "FLOAT")
        for snr_db in (40, 25, 15, 5):
            test, name = noisy(reference, snr_db, seed=clip), f"{clip}-{snr_db}.wav"
            soundfile.write(folder / name, test, 44100, "FLOAT")
            arrays.append((reference, test))
            paths.append((folder / f"{clip}.wav", folder / name))
            rows.append(f"{clip}.wav,{name},{2 * snr_db + clip}")
            target.append(100.0 - 2 * snr_db - clip)
    (folder / "ratings.csv").write_text("\n".join(rows))
    return {
        "table": folder / "ratings.csv",
        "arrays": arrays,
        "paths": paths,
        "target": np.array(target),
        "groups": np.repeat(np.arange(6), 4),
    }
