"""Kernels keep working when a release of Numba changes the private parts of its cache."""

import errno
import os

import numba
import pytest
from numba.core import caching, dispatcher

from skpercept._utils import kernel


def twice(x):
    return 2 * x


def remove_the_cache_class(monkeypatch):
    monkeypatch.delattr(caching, "FunctionCache")


def hide_all_private_attributes(monkeypatch):
    njit = numba.njit

    def public_njit(**options):
        def decorate(function):
            compiled = njit(**options)(function)
            return lambda *args: compiled(*args)

        return decorate

    monkeypatch.setattr(numba, "njit", public_njit)


def replace_the_cache(monkeypatch, **changes):
    """Give new kernels a cache with other attributes. Numba's code for it stays in use."""
    changed = type("ChangedCache", (caching.FunctionCache,), changes)
    monkeypatch.setattr(dispatcher, "FunctionCache", changed)


def remove_a_method(monkeypatch):
    replace_the_cache(monkeypatch, flush=property())


def change_the_arguments_of_a_method(monkeypatch):
    replace_the_cache(monkeypatch, flush=lambda self, new_argument: None)


def make_the_methods_read_only(monkeypatch):
    load = caching.FunctionCache.load_overload
    replace_the_cache(monkeypatch, load_overload=property(load.__get__))


@pytest.fixture(autouse=True)
def cache_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def fail_like_a_full_disk(*_):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.mark.parametrize(
    "change",
    [
        remove_the_cache_class,
        hide_all_private_attributes,
        remove_a_method,
        change_the_arguments_of_a_method,
        make_the_methods_read_only,
    ],
)
def test_a_changed_numba_compiles_also_with_a_damaged_cache_and_a_full_disk(
    change, cache_folder, monkeypatch
):
    assert kernel(twice)(1) == 2
    (index,) = cache_folder.rglob("*.nbi")
    change(monkeypatch)
    assert kernel(twice)(2) == 4
    index.write_bytes(b"damaged")
    assert kernel(twice)(3) == 6
    index.unlink()
    monkeypatch.setattr(os, "replace", fail_like_a_full_disk)
    assert kernel(twice)(4) == 8
    assert not index.exists()


def test_the_cache_is_still_used_when_its_class_has_moved(monkeypatch):
    remove_the_cache_class(monkeypatch)
    first, second = kernel(twice), kernel(twice)
    assert (first(1), second(2)) == (2, 4)
    assert second.stats.cache_hits.total() == 1
