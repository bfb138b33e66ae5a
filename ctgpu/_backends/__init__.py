"""A handful of primitives, on NumPy and on CUDA."""
