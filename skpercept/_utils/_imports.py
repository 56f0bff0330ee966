"""Imports that wait until they are needed: optional dependencies, and a package's own names."""

import sys
from collections.abc import Callable, Mapping
from importlib import import_module
from types import ModuleType
from typing import Any


def require(module: str, *, extra: str) -> ModuleType:
    """Import ``module``, or raise an ``ImportError`` that gives the command to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which is in the '{extra}' extra: "
            f'pip install "skpercept[{extra}]" (in a clone: pip install ".[{extra}]")'
        ) from error


def lazy_names(
    package: str, public: Mapping[str, str], internal: Mapping[str, str] | None = None
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """Return a ``__getattr__`` and a ``__dir__`` that import a package's names on first use.

    Each mapping goes from a submodule to the names that it defines, separated by spaces. The
    ``public`` names become the package's ``__all__``. That is set here and not in the package,
    because type checkers misread an ``__all__`` that is computed.
    """

    def by_name(contents: Mapping[str, str]) -> dict[str, str]:
        return {name: module for module, names in contents.items() for name in names.split()}

    namespace = vars(sys.modules[package])
    namespace["__all__"] = sorted(by_name(public))
    modules = by_name(public) | by_name(internal or {})

    def find(name: str) -> object:
        if name in modules:
            return getattr(import_module(f"{package}.{modules[name]}"), name)
        if name in public:
            return import_module(f"{package}.{name}")
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return find, lambda: sorted({*namespace, *namespace["__all__"], *public})
