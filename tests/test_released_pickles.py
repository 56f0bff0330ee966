"""What earlier releases pickled still opens, and their module paths do no harm.

``objects-v1.pickle`` and ``objects-v2.pickle`` were written by commits 07ea495 and 27ea68e, with
``fixtures/write_released_pickles.py``. Their audio and ratings are synthetic.
"""

import importlib
import pickle
import pydoc
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

import skpercept
from skpercept._utils._compatibility import RELEASED_MODULES
from tests.fixtures.write_released_pickles import synthetic_pair

FIXTURES = Path(__file__).parent / "fixtures"


def load(version):
    return pickle.loads((FIXTURES / f"objects-v{version}.pickle").read_bytes())


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("again", [False, True], ids=["as released", "pickled again"])
def test_every_public_object_opens_and_works(version, again):
    stored = pickle.loads(pickle.dumps(load(version))) if again else load(version)
    pair, metric = synthetic_pair(), f"auditory-v{version}"
    for name, distance in stored["distances"].items():
        assert stored[name].score(*pair).distance == pytest.approx(distance, rel=1e-4)
    assert stored["scorer"].name == f"{metric} (no-align)"
    assert skpercept.distance(*pair, metric=stored["refit"]) == pytest.approx(
        stored["distances"]["scorer of a refit"], rel=1e-4
    )

    comparison, today = stored["comparison"], skpercept.compare(*pair, metric=metric)
    assert (comparison.metric, comparison.distance) == (metric, pytest.approx(today.distance, 1e-4))
    loud = today.reference_db > 0
    np.testing.assert_allclose(comparison.reference_db[loud], today.reference_db[loud], atol=0.1)
    assert stored["score"] == (comparison.distance, comparison.similarity, 0)
    assert stored["score"].alignment == (None, "exact")[version - 1]
    assert [row.to_dict()["test"] for row in stored["rows"]] == ["test0.wav", "test1.wav"]
    assert stored["rows"][0].distance == pytest.approx(today.distance, rel=1e-2)

    assert stored["evaluation"].results["auditory"].spearman.value > 0.5
    assert "euclidean" in str(stored["evaluation"])
    assert stored["directions"].most.shape == (96,)
    assert (stored["membrane"].baseline, stored["folds"].get_n_splits()) == (0.2, 3)


def test_a_ranking_and_an_audio_file_open():
    stored = load(2)
    assert stored["ranking"].best == stored["ranking"].to_dict()["best"] == "system0"
    assert "system2" in str(stored["ranking"])
    samples, rate = skpercept.audio.load(stored["audio file"])
    assert (samples.shape, rate) == ((1, 256), 8000)


@pytest.mark.parametrize("package", RELEASED_MODULES)
def test_old_module_paths_replace_no_name_and_copy_no_class(package):
    if package == "torch" and not find_spec("torch"):
        pytest.skip("needs PyTorch")
    home = importlib.import_module(f"skpercept.{package}")
    before = {name: getattr(home, name) for name in home.__all__}
    for module in RELEASED_MODULES[package].split():
        old = importlib.import_module(f"skpercept.{package}.{module}")
        for name, value in before.items():
            assert getattr(home, name) is value is getattr(old, name, value)


@pytest.mark.parametrize(
    "path", ["metrics.nothing", "ranking.rank", "audio.reading.files", "metrics.auditory._base"]
)
def test_a_path_that_no_release_had_does_not_import(path):
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module(f"skpercept.{path}")


def test_looking_a_function_up_by_its_path_leaves_it_a_function():
    assert pydoc.locate("skpercept.ranking.rank") is skpercept.rank
    assert callable(skpercept.rank)


def test_a_pickled_reference_to_any_released_function_or_class_opens():
    """The fixture lists the module and the name that each had in commits 07ea495 and 27ea68e."""
    for line in (FIXTURES / "released-paths.txt").read_text().splitlines():
        module, name = line.split()
        assert pickle.loads(f"c{module}\n{name}\n.".encode()).__name__ == name
