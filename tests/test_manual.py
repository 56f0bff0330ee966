"""The manual's examples run, and its links and options exist. The audio and ratings are synthetic.

Each page's ``sh`` and ``python`` blocks run in order, in a fresh copy of one folder. A block that
cannot run there follows the line ``<!-- not run -->``.
"""

import importlib
import os
import pkgutil
import re
import shlex
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
import soundfile
import typer

import skpercept
from skpercept.audio import codecs
from skpercept.cli import app
from tests.sounds import melody

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FOR_CONTRIBUTORS = {"architecture.md"}
SLOW = {
    "README.md",
    "refit.md",
    "evaluation.md",
    "listening-test.md",
    "other-tools.md",
    "scikit-learn.md",
    "study.md",
}
OPTIONAL = "torch|pesq|visqol|zimtohrli"
BLOCK = re.compile(r"^(<!-- not run -->\n+)?```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
OPTIONS = {
    name: {flag for option in command.params for flag in option.opts + option.secondary_opts}
    for name, command in typer.main.get_command(app).commands.items()
}
RATE = 48000
# A system's folder: its codec, suffix, bitrate in kbps, and the made-up score about which it lies.
SYSTEMS = {
    "mp3": ("mp3", "mp3", 32, 40),
    "aac": ("aac", "m4a", 32, 55),
    "opus": ("opus", "opus", 48, 80),
}

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def prose(page):
    return BLOCK.sub("", page.read_text("utf-8"))


@pytest.fixture(scope="module")
def material(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    for name in ("originals", *SYSTEMS):
        (folder / name).mkdir()
    rows = ["reference,test,condition,score"]
    for clip in range(6):
        sound, reference = melody(2.0, RATE, seed=clip), f"originals/clip{clip}.wav"
        soundfile.write(folder / reference, sound, RATE)
        for system, (codec, suffix, kbps, score) in SYSTEMS.items():
            test = f"{system}/clip{clip}.{suffix}"
            codecs.encode(sound, RATE, folder / test, codec=codec, bitrate_kbps=kbps)
            rows.append(f"{reference},{test},{system},{score + 2 * clip}")
    (folder / "ratings.csv").write_text("\n".join(rows))
    (folder / "pairs.csv").write_text("\n".join(row.rpartition(",")[0] for row in rows))
    shutil.copytree(folder / "aac", folder / "coded")
    shutil.copy(folder / "originals/clip0.wav", folder / "original.wav")
    shutil.copy(folder / "coded/clip0.m4a", folder / "coded.m4a")
    return folder


@pytest.fixture
def workplace(material, tmp_path, monkeypatch):
    """The reader's folder, with this checkout's ``skpercept`` on the PATH."""
    monkeypatch.chdir(shutil.copytree(material, tmp_path / "work"))
    program = tmp_path / "skpercept"
    program.write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} -m skpercept "$@"\n')
    program.chmod(0o755)
    for folder in (Path(sys.executable).parent, tmp_path):
        monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # Starting workers would take most of the time.
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


def run_shell(code, cli):
    """Plain skpercept commands run in this process, which is quicker."""
    lines = [line for line in code.replace("\\\n", "").splitlines() if "-m venv" not in line]
    # A download that lost its mark must fail here, and not reach for the network.
    assert not re.search(r"skpercept fetch +[^ #]|pip install", "\n".join(lines)), code
    commands = [words for line in lines if (words := shlex.split(line, comments=True))]
    if all(c[0] == "skpercept" and not re.search(r"[|<>$*;&]", "".join(c)) for c in commands):
        for words in commands:
            result = cli(*words[1:])
            assert result.exit_code == 0, f"{shlex.join(words)}\n{result.stderr}"
    else:
        shell = ["bash", "-e", "-o", "pipefail", "-c", "\n".join(lines)]
        result = subprocess.run(shell, capture_output=True, text=True)
        assert result.returncode == 0, f"{code}\n{result.stderr}"


def run_python(code, names):
    assert "fetch_ratings(" not in code, code
    exec(code, names)
    for test in re.findall(r"^def (test_\w+)", code, re.MULTILINE):
        names[test]()


def optional_imports(code):
    return set(re.findall(rf"(?:import|from) (?:skpercept\.)?({OPTIONAL})\b", code))


def with_marks(page):
    marks = [pytest.mark.slow] if page.name in SLOW else []
    if "torch" in optional_imports(page.read_text("utf-8")):
        marks.append(pytest.mark.torch)
    return pytest.param(page, id=page.name, marks=marks)


@pytest.mark.parametrize("page", [with_marks(page) for page in PAGES])
def test_examples_run(page, workplace, cli):
    names, absent = {"__name__": "manual"}, set()
    for not_run, language, code in BLOCK.findall(page.read_text("utf-8")):
        if not_run:
            continue
        if missing := {name for name in optional_imports(code) if not find_spec(name)}:
            absent |= missing
        elif language == "sh":
            run_shell(code, cli)
        elif language == "python":
            run_python(code, names)
    if absent:
        pytest.skip(f"the examples ran, except those that need {', '.join(sorted(absent))}")


@each_page
def test_links_lead_somewhere(page):
    for link in re.findall(r'(?:\]\(|src=")(?!https?:)([^)"]+)', prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(target), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
            assert anchor in anchors, link


@each_page
def test_users_are_not_sent_to_a_folder_that_they_lack(page):
    assert page.name in FOR_CONTRIBUTORS or "../shared" not in page.read_text("utf-8")


@each_page
def test_options_exist(page):
    """Those after a command are its own; one that is quoted alone is some command's."""
    known = {"--help", "--version"}
    quoted = re.findall(r"`([^`]+)`", prose(page))
    blocks = [code for *_, code in BLOCK.findall(page.read_text("utf-8"))]
    for line in "\n".join(quoted + blocks).replace("\\\n", "").splitlines():
        if command := re.search(rf"(?:^|skpercept )({'|'.join(OPTIONS)}) ([^|#&)]*)", line):
            line, allowed = command[2], OPTIONS[command[1]]
        elif line.startswith("--"):
            allowed = set().union(*OPTIONS.values())
        else:
            continue
        assert set(re.findall(r"(?<!\S)--?[a-z][a-z-]*", line)) <= allowed | known, line


@pytest.mark.torch
def test_every_option_and_public_name_is_in_the_manual():
    words = set(re.findall(r"[\w-]+", " ".join(page.read_text("utf-8") for page in PAGES)))
    for command in typer.main.get_command(app).commands.values():
        for option in command.params:
            flags = {*option.opts, *option.secondary_opts}
            assert option.param_type_name == "argument" or flags & words, flags
    for _, name, _ in pkgutil.walk_packages(skpercept.__path__, "skpercept.", lambda _: None):
        if "._" not in name and (name != "skpercept.torch" or find_spec("torch")):
            assert set(getattr(importlib.import_module(name), "__all__", ())) <= words, name
