"""Faults of other systems and of their disks, as far as they can be shown on any."""

import importlib.util
import sys

import numba
import pytest

from skpercept import cli
from skpercept.cli._wildcards import expand_wildcards

KERNEL = "from skpercept._utils import kernel\n\n@kernel\ndef twice(x):\n    return 2 * x\n"


@pytest.fixture
def new_kernel(tmp_path, monkeypatch):
    """Gives the kernel as a new process would have it, with its cache in tmp_path."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "doubling.py").write_text(KERNEL, encoding="utf-8")

    def load():
        spec = importlib.util.spec_from_file_location("doubling", tmp_path / "doubling.py")
        monkeypatch.setitem(sys.modules, "doubling", importlib.util.module_from_spec(spec))
        spec.loader.exec_module(sys.modules["doubling"])
        return sys.modules["doubling"].twice

    assert load()(2) == 4
    return load


@pytest.mark.parametrize("kept", [0, 0.5])
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_cut_cache_costs_one_compile(new_kernel, tmp_path, suffix, kept):
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[: int(kept * file.stat().st_size)])
    for n_hits in (0, 1):
        twice = new_kernel()
        assert twice(3) == 6
        assert twice.stats.cache_hits.total() == n_hits


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_cache_that_cannot_be_written_costs_a_compile(new_kernel, tmp_path, suffix):
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.unlink()
    file.mkdir()  # Which stops even root.
    assert new_kernel()(3) == 6


def test_only_true_wildcards_are_expanded(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for variable in ("HOME", "USERPROFILE", "TAKE"):
        monkeypatch.setenv(variable, "elsewhere")
    for name in ("take1.wav", "take[1].wav", "b.mp3", "a.mp3"):
        (tmp_path / name).touch()
    literal = ["take[1].wav", "$TAKE.wav", "%TAKE%.wav", "~root", "~$a.wav", "*.ogg", "-"]
    assert expand_wildcards(literal) == literal
    assert expand_wildcards(["*.mp3", "take[1].*"]) == ["a.mp3", "b.mp3", "take[1].wav"]
    assert expand_wildcards(["~/a.wav"]) == ["elsewhere/a.wav"]


@pytest.mark.parametrize(("windows", "expected"), [(True, "a.wav"), (False, "*.wav")])
def test_click_is_given_the_arguments_and_so_expands_none(tmp_path, monkeypatch, windows, expected):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.wav").touch()
    given = []
    monkeypatch.setattr(cli, "_SHELL_LEAVES_WILDCARDS", windows)
    monkeypatch.setattr(cli, "app", lambda words, **_: given.extend(words))
    monkeypatch.setattr(sys, "argv", ["skpercept", "compare", "*.wav"])
    cli.main()
    assert given == ["compare", expected]
