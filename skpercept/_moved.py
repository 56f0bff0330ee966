"""The paths that modules had in earlier releases. Pickles record them, so they still import."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType

# Besides these, any internal module answers to its name without the underscore.
_MOVED = {
    "audio.clips": "audio._reading.clips",
    "audio.limits": "audio._reading.limits",
    "audio.signal": "audio._reading.signal",
    "hearing.membrane_curves": "hearing.membrane._curves",
    "metrics.auditory": "metrics._auditory.estimator",
    "metrics.euclidean": "metrics._paper.euclidean",
    "metrics.linear": "metrics._paper.linear",
    "metrics.model_file": "metrics._storage.model_file",
    "metrics.parametric": "metrics._paper.parametric",
    "metrics.trained": "metrics._paper.trained",
}


class MovedModules:
    """A finder for ``sys.meta_path``, asked only about modules that no other finder has."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        top, _, inner = name.partition(".")
        if top != "skpercept" or "." not in inner:
            return None
        home = f"{top}.{_MOVED[inner]}" if inner in _MOVED else "._".join(name.rsplit(".", 1))
        if inner not in _MOVED and PathFinder.find_spec(home, path) is None:
            return None
        return ModuleSpec(name, self, loader_state=home)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        sys.modules[module.__name__] = import_module(module.__spec__.loader_state)
