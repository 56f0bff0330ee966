"""Packages whose names load on first use."""

import sys
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any


def lazy_names(
    package: str, contents: Mapping[str, str]
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """A package's ``__getattr__`` and ``__dir__``, from each submodule's names between spaces.

    It also sets ``__all__``, out of the sight of type checkers, which would misread it.
    """
    homes = {name: home for home, names in contents.items() for name in names.split()}
    namespace = vars(sys.modules[package])
    namespace["__all__"] = sorted(homes)

    def find(name: str) -> object:
        if name in homes:
            return getattr(import_module(f"{package}.{homes[name]}"), name)
        if name in contents:
            return import_module(f"{package}.{name}")
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return find, lambda: sorted({*namespace, *homes, *contents})
