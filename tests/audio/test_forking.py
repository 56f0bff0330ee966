"""A process can be forked after it has read or encoded audio.

No thread may be left running, because a forked child would wait for it for ever.
"""

import gc
import multiprocessing
import time
from pathlib import Path

import numpy as np
import pytest

from skpercept.audio import limits, load, open_signal
from skpercept.audio.codecs import encode, round_trip
from tests.audio.files import coded
from tests.sounds import melody

THREADS = Path("/proc/self/task")
SOUND = melody(0.3, 48000)

pytestmark = pytest.mark.skipif(not THREADS.is_dir(), reason="counts threads as Linux lists them")


@pytest.fixture
def new_threads():
    """A function that lists the threads started in the test. The garbage collector is off."""
    gc.disable()
    known = set(THREADS.iterdir())

    def find():
        for _ in range(100):  # A thread that has been joined stays listed for a moment.
            if not (started := set(THREADS.iterdir()) - known):
                break
            time.sleep(0.01)
        return started

    yield find
    gc.enable()


@pytest.fixture(scope="module", params=["mp3 libmp3lame", "adts aac", "wv wavpack", "ogg flac"])
def content(request):
    return coded(SOUND, *request.param.split())


def test_a_read_leaves_no_thread(content, new_threads):
    assert load(content)[0].shape[1] >= len(SOUND)
    assert not new_threads()


def test_a_failed_read_leaves_no_thread_in_its_traceback(content, new_threads):
    with pytest.raises(ValueError, match="truncated") as kept:
        load(content[: len(content) * 3 // 4])
    assert not new_threads(), kept


def test_an_abandoned_read_leaves_no_thread(content, new_threads, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr("soxr.ResampleStream", interrupt)
    with pytest.raises(KeyboardInterrupt) as kept:
        open_signal(content, sample_rate=16000)
    assert not new_threads(), kept


@pytest.mark.parametrize("codec", ["mp3", "aac", "opus"])
def test_encoding_leaves_no_thread(codec, new_threads):
    round_trip(SOUND, 48000, codec=codec, bitrate_kbps=64)
    assert not new_threads()


def test_a_failed_encoding_leaves_no_thread_in_its_traceback(new_threads, tmp_path):
    with pytest.raises(ValueError, match=r"mp3") as kept:
        encode(SOUND, 48000, tmp_path / "a.aac", codec="mp3", bitrate_kbps=64)
    assert not new_threads(), kept


@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
def test_forked_children_can_read_one_long_signal_at_the_same_time(monkeypatch):
    monkeypatch.setattr(limits, "MEMORY_BYTES", 1000)
    signal = open_signal((np.arange(200_000, dtype=np.float32), 48000))
    assert signal.is_long

    def read_ramp(seed):
        for start in np.random.default_rng(seed).integers(190_000, size=3000):
            assert signal.read(start, start + 5000)[0, 0] == start

    fork = multiprocessing.get_context("fork")
    children = [fork.Process(target=read_ramp, args=[seed]) for seed in range(2)]
    for child in children:
        child.start()
    for child in children:
        child.join()
    assert [child.exitcode for child in children] == [0, 0]
