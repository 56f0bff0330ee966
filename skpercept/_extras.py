"""Imports of optional dependencies."""

from importlib import import_module
from types import ModuleType


def require(module: str, *, extra: str) -> ModuleType:
    """Import ``module``, or raise an ``ImportError`` that gives the line which installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which is in the '{extra}' extra: "
            f'pip install "skpercept[{extra}]" (in a clone: pip install ".[{extra}]")'
        ) from error
