"""Linearised canonical transformation theory (L-CTSD) on CPUs and GPUs."""
