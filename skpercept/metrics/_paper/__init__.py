"""The metrics of Oh et al., "Towards a Perceptual Distance Metric for Auditory Stimuli".

``euclidean``, ``linear`` and ``parametric`` each hold one estimator. The last two learn from
ratings. They share ``trained.TrainedMetric``, whose ``fit`` runs the gradient descent in
``training`` once for each validation fold. The compiled code is in ``training_kernels``, which is
imported only when training starts, because importing Numba is slow.
"""
