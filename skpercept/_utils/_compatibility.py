"""What lets the pickles of earlier releases open: format versions, and old module paths."""

from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from inspect import signature
from types import ModuleType

PICKLE_VERSION = 3
_VERSION_KEY = "_skpercept_pickle_version"

# A pickle records the module of each class and function. For each package, these are the modules
# that defined its public names in a release. A module that still exists must keep those names. One
# that is gone is served by its package, which must export them. Extend this at each release.
RELEASED_MODULES = {
    "audio": "signal _reading _reading.files _reading.raw _reading.signal",
    "audio.codecs": "_coding _rates",
    "batch": "rows scoring _rows _scoring",
    "comparison": "functions result scorer _functions _result _scorer",
    "datasets": "loaders _fetching _loaders",
    "evaluation": "bootstrap errors protocol results _bootstrap _errors _protocol _results "
    "_score_tables",
    "experiment": "ladder _ladder",
    "experiment.listening": "export rules server _export _rules _server _summary",
    "hearing.membrane": "_curves",
    "metrics": "auditory base euclidean folds linear model_file named parametric _auditory "
    "_auditory.estimator _base _paper _paper.euclidean _paper.linear _paper.parametric",
    "plotting": "agreement comparison correlations hearing learned _agreement _comparison "
    "_correlations _hearing _learned _ranking",
    "ranking": "_result _statistics",
    "torch": "_loss",
    "transformers": "cochlear membrane _cochlear _membrane",
}
_PACKAGE_OF = {
    f"skpercept.{package}.{module}": f"skpercept.{package}"
    for package, modules in RELEASED_MODULES.items()
    for module in modules.split()
} | {
    "skpercept.hearing.membrane_curves": "skpercept.hearing.membrane",
    "skpercept._statistics": "skpercept.evaluation",
    "skpercept._statistics.agreement": "skpercept.evaluation",
}


class MovedModules:
    """An entry for the end of ``sys.meta_path``, which imports the released modules that are gone.

    Each becomes an empty module that looks up its names in the package that has them now. No code
    runs twice, so there is only ever one copy of each class.
    """

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in _PACKAGE_OF:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        package = import_module(_PACKAGE_OF[module.__name__])

        def find(name: str) -> object:
            if name.startswith("__"):
                raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
            return getattr(package, name)

        vars(module)["__getattr__"] = find


class VersionedPickle:
    """Records the format version in a pickle, and refuses a pickle that a later release wrote.

    List it before ``BaseEstimator`` among the base classes.
    """

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), _VERSION_KEY: PICKLE_VERSION}

    def __setstate__(self, state: dict[str, object]) -> None:
        state = dict(state)
        version = state.pop(_VERSION_KEY, None)
        if not isinstance(version, int):
            raise ValueError(f"This pickled {type(self).__name__} is damaged: it has no version.")
        if version > PICKLE_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was pickled by a newer skpercept (format {version}; "
                f"this release reads up to {PICKLE_VERSION}). Upgrade skpercept."
            )
        # A parameter that was added after the pickle was written gets its default value. That
        # value must therefore keep the earlier behaviour.
        parameters = signature(type(self)).parameters.values()
        defaults = {
            each.name: each.default for each in parameters if each.default is not each.empty
        }
        vars(self).update(defaults | state)
