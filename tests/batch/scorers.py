"""A scorer that does what a test file's name tells it to, so that workers can be made to fail."""

import os
import signal
import time
import warnings
from pathlib import Path

from threadpoolctl import threadpool_info

from skpercept.batch._rows import Pair
from skpercept.comparison import Score
from skpercept.exceptions import AudioWarning


class ScriptedScorer:
    """Scores "3" as 3. The other two numbers are the BLAS threads and the process id."""

    name = "scripted"

    def score(self, reference, test):
        path = Path(test)
        number, _, action = path.name.partition("-")
        if action == "crash" or (action == "crash-once" and not path.exists()):
            path.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        if action == "warn":
            time.sleep(0.01)  # Long enough for other threads to start their pairs.
            warnings.warn(f"about {number}", AudioWarning, stacklevel=1)
        if action == "memory":
            raise MemoryError
        if action == "interrupt":
            try:
                raise KeyboardInterrupt
            except KeyboardInterrupt as interrupt:
                raise SystemError("from compiled code") from interrupt
        threads = max(pool["num_threads"] for pool in threadpool_info()) if action else 0
        return Score(float(number), threads, os.getpid())


def scripted_pairs(folder, n_pairs, actions):
    return [Pair(f"ref{i // 3}", f"{i}-{actions.get(i, '')}", str(folder)) for i in range(n_pairs)]
