import json
import os
import shutil
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile

import skpercept
from tests.sounds import melody, noisy

FIELDS = ["reference", "test", "metric", "distance", "similarity", "delay_ms", "error"]
FIELDS += ["worst_moments", "level_db", "rating", "alignment", "cause", "findings", "causes"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sound = melody(1.0)
    soundfile.write("a.wav", sound, 44100)
    soundfile.write("late.flac", np.append(np.zeros(441), noisy(sound)), 44100)
    soundfile.write("short.wav", sound[:30_000], 44100)


def test_compare_prints_json_with_a_row_for_each_test(cli):
    result = cli("compare", "a.wav", "late.flac", "gone.wav", "a.wav", "short.wav", "--json")
    late, gone, same, short = rows = json.loads(result.stdout)
    assert result.exit_code == 1
    assert all(list(row)[: len(FIELDS)] == FIELDS for row in rows)
    assert late["distance"] == skpercept.distance("a.wav", "late.flac")
    assert (late["metric"], late["delay_ms"], late["error"]) == (
        skpercept.compare("a.wav", "a.wav").metric,
        10,
        None,
    )
    assert (late["alignment"], "fingerprint" in late) == ("exact", False)
    assert (gone["distance"], gone["worst_moments"]) == (None, [])
    assert "gone.wav" in gone["error"]
    assert (same["distance"], same["similarity"]) == (0, 100)
    assert "warning: short.wav is missing 0.32 s" in result.stderr
    (finding,) = short["findings"]
    assert finding["kind"] == "missing-sound" and finding["message"] in result.stderr
    assert (same["findings"], same["cause"], same["causes"]) == ([], None, {})
    assert late["causes"] == skpercept.compare("a.wav", "late.flac").causes
    assert late["causes"].get(late["cause"]) == max(late["causes"].values(), default=None)


def test_compare_takes_one_channel_and_one_fixed_delay(cli):
    sound, rate = soundfile.read("a.wav")
    soundfile.write("array.wav", np.column_stack([noisy(sound), noisy(sound), sound]), rate)
    assert "--channel" in cli("compare", "array.wav", "a.wav").stderr
    result = cli("compare", "array.wav", "a.wav", "--channel", 3, "--no-follow-drift")
    assert result.stdout.startswith("a.wav: distance 0,") and not result.stderr
    assert "no-follow-drift" in result.stdout


@pytest.mark.parametrize(
    ("masks", "is_finding"),
    [
        ((0x3F, 0x60F), False),  # 5.1 with back speakers, and with side speakers.
        ((0x3F, 0x707), True),  # 5.1 and 6.0.
        ((0x63F, 0xFF), True),  # 7.1, and 7.1 with five front speakers.
        ((0x707, 0), False),
    ],
)
def test_different_speaker_layouts_are_a_finding(masks, is_finding):
    samples = np.random.default_rng(0).uniform(-0.3, 0.3, (4000, masks[0].bit_count()))
    for name, mask in zip(("one.wav", "two.wav"), masks, strict=True):
        soundfile.write(name, samples, 16000, format="WAVEX")
        content = bytearray(Path(name).read_bytes())
        struct.pack_into("<I", content, content.index(b"fmt ") + 28, mask)
        Path(name).write_bytes(content)
    result = skpercept.comparison.Scorer().result("one.wav", "two.wav")
    assert result.finding_kinds == (("channels",) if is_finding else ())


def test_a_rating_at_the_end_of_its_scale_is_named(cli):
    refit = Path(__file__).parents[1] / "fixtures/auditory-v3/refit.json"
    soundfile.write("noise.wav", np.random.default_rng(0).uniform(-1, 1, 44100), 44100)
    words = "compare", "a.wav", "noise.wav", "--no-align", "--metric", refit
    assert "(the worst end of the scale)" in cli(*words).stdout
    assert json.loads(cli(*words, "--json").stdout)[0]["scale_end"] == "worst"
    Path("pairs.csv").write_text("reference,test\na.wav,noise.wav\n")
    errors = cli("batch", "pairs.csv", "--jobs", 1, *words[3:]).stderr
    assert "worst end of the scale for 1 of the pairs: noise.wav" in errors


def test_compare_prints_the_worst_moments_and_draws(cli):
    result = cli("compare", "a.wav", "late.flac", "a.wav", "-m", "bm", "--plot", "map.png")
    assert result.exit_code == 0
    assert "worst moment at" in result.stdout
    assert "similarity" not in result.stdout
    assert [Path(f"map-{n}.png").read_bytes()[1:4] for n in (1, 2)] == [b"PNG"] * 2


@pytest.mark.parametrize(
    ("words", "status"),
    [
        ("--max-distance 1000", 0),
        ("--max-distance 0.5", 1),
        ("--max-distance nan", 2),
        ("--metric pesq", 2),
        ("--metric linear", 2),
        ("--metric a.wav", 2),
        ("--plot a.wav", 2),
        ("--plot nowhere/map.png", 2),
    ],
)
def test_compare_exit_status(cli, words, status):
    result = cli("compare", "a.wav", "late.flac", *words.split())
    assert result.exit_code == status
    assert bool(result.stderr) == bool(status)
    verdict = "failed: not every test passed --max-distance. The reasons are above.\n"
    assert result.stderr.endswith(verdict) == (status == 1)


@pytest.mark.slow
def test_the_demo_shows_each_codec_getting_worse(cli):
    result = cli("demo")
    rows = [line.split() for line in result.stdout.splitlines()[2:]]
    assert result.exit_code == 0
    for codec in ("MP3", "AAC", "Opus"):
        high, middle, low = (float(row[2]) for row in rows if row[0] == codec)
        assert 0 < high < middle < low


def imported_by(code):
    script = f"import sys\ntry:\n    {code}\nfinally:\n    print(*sys.modules)"
    output = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    return {name.partition(".")[0] for name in output.stdout.splitlines()[-1].split()}


def test_help_imports_no_scientific_library():
    loaded = imported_by("from skpercept.cli import app; app(['--help'])")
    assert not loaded & {"numpy", "scipy", "sklearn", "numba", "av", "soundfile", "joblib"}


@pytest.mark.parametrize(
    "code",
    [
        "import skpercept; skpercept.distance('a.wav', 'late.flac')",
        "from skpercept.cli import app; app(['compare', 'a.wav', 'late.flac'])",
    ],
)
def test_scoring_loads_only_what_it_needs(code):
    loaded = imported_by(code)
    assert "soundfile" in loaded
    assert not loaded & {"sklearn", "scipy", "numba", "joblib", "pandas", "torch"}
    assert not loaded & {"matplotlib", "starlette", "uvicorn", "av", "dask", "openpyxl"}


@pytest.mark.parametrize("cache_is_writable", [True, False])
@pytest.mark.slow
def test_kernels_work_where_the_install_cannot_be_written(tmp_path, cache_is_writable):
    """A file in the place of each cache folder stops even root, whom permissions do not."""
    package = tmp_path / "site/skpercept"
    skipped = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(skpercept.__file__).parent, package, ignore=skipped)
    for folder in {module.parent for module in package.rglob("*.py")}:
        (folder / "__pycache__").touch()
    home = tmp_path / "home"
    home.mkdir() if cache_is_writable else home.touch()
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA", "XDG"))}
    code = (
        "import numpy as np; from skpercept.metrics._paper import training_kernels as k; "
        "print(k.__file__, k.row_lengths(np.ones((2, 4), 'f')).sum())"
    )
    output = subprocess.check_output(
        [sys.executable, "-c", code], cwd=package.parent, env=environment | {"HOME": str(home)}
    )
    assert output.decode().split() == [str(package / "metrics/_paper/training_kernels.py"), "4.0"]
    assert any(tmp_path.rglob("*.nbi")) == cache_is_writable
