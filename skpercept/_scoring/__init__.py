"""From a pair of clips to a number. Nothing here knows scikit-learn."""
