"""Benchmarks of ctgpu, each run from the checkout as ``python -m bench.<name>``."""
