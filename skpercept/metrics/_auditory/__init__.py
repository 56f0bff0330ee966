"""The auditory metric as an estimator, and the two learners that refit it to ratings.

Neither learner changes the map. Both start from each pair's distance, split by kind of damage (see
``_scoring.auditory``).

- ``share_regression`` learns a factor on the whole distance. It is the default, and agrees better
  with listeners, but the result is no longer a true distance.
- ``reweighting`` learns a new weight for each kind. It serves ``asymmetric=False``, where it keeps
  a true distance, and every refit of auditory-v1.
"""
