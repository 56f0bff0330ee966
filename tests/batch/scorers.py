"""A scorer that does what a test file's name tells it to, so that workers can be made to fail."""

import os
import signal
import time
from pathlib import Path

from threadpoolctl import threadpool_info

from skpercept.batch import FilePair
from skpercept.comparison import Finding, PairResult


class ScriptedScorer:
    """Scores "3" as 3. The similarity is the number of BLAS threads, and the delay a process id."""

    name = "scripted"

    def result(self, reference, test):
        path = Path(test)
        number, _, action = path.name.partition("-")
        if action == "crash" or (action == "crash-once" and not path.exists()):
            path.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        if action == "warn":
            time.sleep(0.01)  # Long enough for other threads to start their pairs.
        if action == "memory":
            raise MemoryError
        if action == "interrupt":
            try:
                raise KeyboardInterrupt
            except KeyboardInterrupt as interrupt:
                raise SystemError("from compiled code") from interrupt
        threads = max(pool["num_threads"] for pool in threadpool_info()) if action else 0
        return PairResult(
            metric=self.name,
            distance=float(number),
            similarity=threads,
            delay_ms=os.getpid(),
            findings=(Finding("timing", f"about {number}"),) if action == "warn" else (),
        )

    def mixture_results(self, references, tests):
        return list(range(len(tests))), list(map(self.result, references, tests))


def scripted_pairs(folder, n_pairs, actions):
    return [
        FilePair(f"ref{i // 3}", f"{i}-{actions.get(i, '')}", str(folder)) for i in range(n_pairs)
    ]
