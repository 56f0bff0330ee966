"""Compiling functions with Numba, with a cache on disk whose faults never stop a program."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

_Function = TypeVar("_Function", bound=Callable[..., object])

# The compiler may reorder arithmetic, so that it can use vector instructions. The flags that would
# let it assume that there is no NaN or infinity are left out.
_FAST_MATH_FLAGS = {"reassoc", "contract", "arcp", "nsz"}


def kernel(function: _Function) -> _Function:
    """Compile ``function`` on first use, and cache the machine code where that is possible.

    The compiled function releases the GIL, and a division by zero in it gives infinity or NaN, as
    in NumPy. Numba keeps its cache beside the source or, for a read-only install, in the user's
    cache folder. Whatever goes wrong with the cache only costs the time to compile.
    """
    import numba

    options = {"nogil": True, "fastmath": _FAST_MATH_FLAGS, "error_model": "numpy"}
    try:
        compiled = numba.njit(cache=True, **options)(function)
        _ignore_cache_errors(compiled)
    except (RuntimeError, OSError, AttributeError):
        # Either no cache folder is writable, or this release of Numba does not have the private
        # names that are used below. In both cases each process compiles for itself.
        compiled = numba.njit(**options)(function)
    return compiled


def _ignore_cache_errors(compiled: Any) -> None:
    """Treat a cache that cannot be read as empty, and do without one that cannot be written.

    Numba would raise the error from the call of the function, and has no public way to change
    that. So this wraps two private methods, and passes on whatever arguments they take. It raises
    ``AttributeError`` if they do not exist or cannot be replaced.
    """
    cache = compiled._cache
    load, save, clear = cache.load_overload, cache.save_overload, cache.flush

    def load_or_clear(*args: object, **kwargs: object) -> object:
        try:
            return load(*args, **kwargs)
        except Exception:  # Reading a damaged pickle can raise any error.
            with suppress(Exception):
                clear()  # A damaged index would also prevent the new code from being saved.
            return None

    def save_if_possible(*args: object, **kwargs: object) -> object:
        with suppress(Exception):
            return save(*args, **kwargs)
        return None

    cache.load_overload, cache.save_overload = load_or_clear, save_if_possible
