"""The auditory metric as an estimator, and its refit."""
