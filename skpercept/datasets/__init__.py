"""Tables of pairs and of ratings, read as people and spreadsheets save them."""

from typing import TYPE_CHECKING, Any

__all__ = ["load_pairs", "load_ratings"]

if TYPE_CHECKING:
    from skpercept.datasets._loaders import load_pairs, load_ratings


def __getattr__(name: str) -> Any:
    # The loaders import scikit-learn, which reading or writing a table's text does not need.
    if name in __all__:
        from skpercept.datasets import _loaders

        return getattr(_loaders, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
