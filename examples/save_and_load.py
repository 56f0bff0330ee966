"""Keep a fitted measure as a pickle, or as a model file that is safe to share.

python examples/save_and_load.py [RATINGS]
"""

import pickle
import tempfile
from pathlib import Path

import numpy as np
from synthetic_ratings import listening_test

from skpercept import load_metric, make_metric, save_metric

data = listening_test()
model = make_metric("bm-linear", cv=3, max_updates=200, random_state=0)
expected = model.fit(data.pairs, data.target).predict(data.pairs)

with tempfile.TemporaryDirectory() as folder:
    Path(folder, "model.pickle").write_bytes(pickle.dumps(model))
    unpickled = pickle.loads(Path(folder, "model.pickle").read_bytes())

    save_metric(model, Path(folder, "model.json"))  # The commands take this file as --metric.
    loaded = load_metric(Path(folder, "model.json"))

print("pickle: same predictions:", np.array_equal(unpickled.predict(data.pairs), expected))
print("model file: same predictions:", np.array_equal(loaded.predict(data.pairs), expected))
