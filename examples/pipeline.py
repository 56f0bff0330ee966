"""Build a measure as a Pipeline, fit it, and predict a clip that it has not seen.

python examples/pipeline.py [RATINGS]
"""

import numpy as np
from sklearn.pipeline import make_pipeline
from synthetic_ratings import listening_test

from skpercept import BMTransformer, CochlearBandTransformer, LinearPerceptualMetric
from skpercept.model_selection import clip_labels

data = listening_test()
is_unseen = clip_labels(data.pairs, data.groups) == 0
train, unseen = np.flatnonzero(~is_unseen), np.flatnonzero(is_unseen)

model = make_pipeline(
    CochlearBandTransformer(),
    BMTransformer(),
    LinearPerceptualMetric(max_updates=200, random_state=0),  # Short, to be quick.
)
model.fit([data.pairs[k] for k in train], data.target[train])

predicted = model.predict([data.pairs[k] for k in unseen])
for prediction, rating in zip(predicted, data.target[unseen], strict=True):
    print(f"predicted dissimilarity {prediction:5.1f}, rated {rating:5.1f}")
