import inspect
import re
from importlib import import_module

import pytest


@pytest.mark.parametrize("name", ["skpercept", "skpercept.datasets", "skpercept.experiment"])
def test_type_checkers_see_the_names_that_load(name):
    package = import_module(name)
    typed = re.findall(r"from (\S+) import (\w+) as \2", inspect.getsource(package))
    assert sorted(each for _, each in typed) == package.__all__
    for home, each in typed:
        assert getattr(package, each) is getattr(import_module(home), each)
        assert each in dir(package)
