"""A command recommends only options that it has."""

import re
import signal
from pathlib import Path

import joblib
import numpy as np
import pytest
import soundfile
import typer

from skpercept.cli import app
from skpercept.experiment.listening import ListeningTest
from tests.sounds import melody, noisy

RATE = 16000
COMMANDS = {
    "compare": "compare ref2.wav {bad}",
    "batch": "batch table.csv -o results.csv --jobs 1",
    "rank": "rank table.csv -o results.csv --jobs 1",
    "evaluate": "evaluate table.csv --metric auditory",
    "train": "train table.csv -o model.json --jobs 1",
    "listen": "listen table.csv --port 0 --as-scored",
    "degrade": "degrade {bad} -o ladder",
}
# For each kind of bad input, the option that helps with it.
REMEDIES = {
    "unalignable": "--no-align",
    "silent": None,
    "headerless": "--raw",
    "truncated": "--allow-truncated",
}
OPTION = re.compile(r"(?<![\w-])--[a-z][a-z-]*")
QUOTED_COMMAND = re.compile(r"`skpercept (\w+)([^`]*)`")


def options_of(command):
    parameters = typer.main.get_command(app).commands[command].params
    return {name for each in parameters for name in each.opts + each.secondary_opts}


def foreign_options(command, text):
    """An option inside a whole quoted command line is checked against that command."""
    foreign = set(OPTION.findall(QUOTED_COMMAND.sub("", text))) - options_of(command)
    for other, words in QUOTED_COMMAND.findall(text):
        foreign |= set(OPTION.findall(words)) - options_of(other)
    return foreign


def write_table(fault):
    """Write six rated pairs, of which the last has the fault. Return the name of its test."""
    lines = ["reference,test,condition,score"]
    for clip in range(3):
        sound = melody(3.0 if (clip, fault) == (2, "unalignable") else 0.6, RATE, seed=clip)
        soundfile.write(f"ref{clip}.wav", sound, RATE)
        for snr_db in (30, 10):
            soundfile.write(f"test{clip}_{snr_db}.wav", noisy(sound, snr_db), RATE)
            lines.append(f"ref{clip}.wav,test{clip}_{snr_db}.wav,snr{snr_db},{2 * snr_db + clip}")
    bad = Path("bad.raw" if fault == "headerless" else "bad.wav")
    if fault == "unalignable":
        soundfile.write(bad, melody(3.0, RATE, seed=7), RATE)
    elif fault == "silent":
        soundfile.write(bad, np.zeros_like(sound), RATE)
        soundfile.write("ref1.wav", np.zeros_like(sound), RATE)
    elif fault == "headerless":
        bad.write_bytes((sound * 2**15).astype("<i2").tobytes())
    else:
        bad.write_bytes(Path("test2_10.wav").read_bytes()[:10_000])
    Path("table.csv").write_text("\n".join(lines).replace("test2_10.wav", bad.name) + "\n")
    return bad.name


@pytest.fixture(autouse=True)
def in_a_new_folder_with_no_listeners(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    start = ListeningTest.__enter__

    def start_and_press_ctrl_c(test):
        started = start(test)
        signal.raise_signal(signal.SIGINT)
        return started

    monkeypatch.setattr(ListeningTest, "__enter__", start_and_press_ctrl_c)


@pytest.mark.parametrize(
    "fault",
    [
        "headerless",
        "truncated",
        pytest.param("unalignable", marks=pytest.mark.slow),
        pytest.param("silent", marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("command", COMMANDS)
def test_advice_names_only_the_commands_own_options(cli, command, fault):
    result = cli(*COMMANDS[command].format(bad=write_table(fault)).split())
    output = result.stdout + result.stderr
    if Path("results.csv").exists():
        output += Path("results.csv").read_text()
    assert "Usage:" not in output
    assert not foreign_options(command, output), output
    if REMEDIES[fault] in options_of(command):
        assert REMEDIES[fault] in result.stderr
    if fault in ("headerless", "truncated"):
        assert "bad." in result.stderr


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("fault", ["unalignable", "headerless"])
@pytest.mark.parametrize("command", ["batch", "rank"])
def test_advice_from_worker_processes_is_chosen_in_the_same_way(cli, command, fault):
    write_table(fault)
    with joblib.parallel_config(backend="multiprocessing"):
        errors = cli(command, "table.csv", "--jobs", 2).stderr
    assert "bad." in errors and not foreign_options(command, errors)
    assert (REMEDIES[fault] in errors) == (REMEDIES[fault] in options_of(command))
