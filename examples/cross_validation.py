"""Cross-validate by clip, analysing the audio only once.

python examples/cross_validation.py [RATINGS]
"""

from sklearn.model_selection import cross_val_score
from synthetic_ratings import listening_test

from skpercept import make_metric
from skpercept.model_selection import ClipKFold

data = listening_test()

# Oh et al. use ClipKFold(10) around the default settings. This is a quicker version.
model = make_metric("bm-linear", cv=3, max_updates=200, random_state=0)
frames = model[:-1].transform(data.pairs)
scores = cross_val_score(model[-1], frames, data.target, groups=data.groups, cv=ClipKFold(3))
print("Pearson r on unseen clips, by fold:", scores.round(2))
