"""Compiling kernels with Numba, with a cache on disk whose faults never stop a program."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

_Function = TypeVar("_Function", bound=Callable[..., object])

# Sums may be reordered so that they vectorise. NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}


def kernel(function: _Function) -> _Function:
    """Compile ``function`` on first use, and cache the machine code where that is possible.

    Numba caches beside the source or, for a read-only install, in the user's cache folder.
    """
    import numba
    from numba.core.caching import FunctionCache

    class _ForgivingCache(FunctionCache):
        def load_overload(self, signature: object, context: object) -> object:
            try:
                return super().load_overload(signature, context)
            except Exception:  # A damaged pickle can raise anything.
                with suppress(OSError):
                    self.flush()  # So that what is compiled now can be saved.
                return None

        def save_overload(self, signature: object, compiled: object) -> None:
            with suppress(Exception):
                super().save_overload(signature, compiled)

    compiled = numba.njit(nogil=True, fastmath=_FAST_MATH, error_model="numpy")(function)
    # If neither place is writable, each process compiles for itself.
    with suppress(RuntimeError, OSError):
        # This is all that cache=True does, and Numba has no other way to choose the class.
        compiled._cache = _ForgivingCache(function)
    return compiled
