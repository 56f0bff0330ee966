"""The results of an experiment that earlier releases pickled still open.

``results-v1.pickle`` and ``results-v2.pickle`` were written by commits 07ea495 and 27ea68e, with
``fixtures/write_released_pickles.py``. Their audio and ratings are synthetic.
"""

import os
import pickle
from pathlib import Path

import pytest

from skpercept.experiment import Ladder, RatingsExport
from skpercept.experiment.listening import Progress, Rules

pytestmark = pytest.mark.skipif(os.name == "nt", reason="Windows cannot unpickle a POSIX path")
each_release = pytest.mark.parametrize("version", [1, 2])


def load(version, name):
    fixture = Path(__file__).parent / "fixtures" / f"results-v{version}.pickle"
    return pickle.loads(pickle.loads(fixture.read_bytes())[name])


@each_release
def test_a_ladder_opens(version):
    reason = "silent.wav is silent, or mostly so (under -60 dB), wherever a clip of 1.5 s could"
    skipped = {Path("silent.wav"): f"{reason} be cut."}
    assert load(version, "ladder") == Ladder(Path("ladder/pairs.csv"), 1, 2, skipped)


@each_release
def test_progress_opens(version):
    progress = load(version, "progress")
    assert isinstance(progress, Progress)
    assert progress._asdict() == {"n_ratings": 4, "n_missing": 2, "n_listeners": 2}


@each_release
def test_an_export_opens(version):
    export = load(version, "export")
    assert isinstance(export, RatingsExport)
    assert export.path == Path("ladder/ratings-screened.csv")
    assert (export.n_pairs, export.n_ratings, export.excluded) == (2, 2, [2])
    means = {row["condition"]: row["mean"] for row in export.conditions}
    assert means == {"reference": 95, "16 kbps": 95}
    assert [(row["name"], row["n_missed"], row["comments"]) for row in export.listeners] == [
        ("gives 95", 0, "synthetic"),
        ("gives 40", 1, "synthetic"),
    ]


@each_release
def test_the_rules_open(version):
    assert load(version, "rules") == Rules(max_rounds=7)
