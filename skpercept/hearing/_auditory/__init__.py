"""The auditory maps, in array operations that run on NumPy arrays and on tensors."""
