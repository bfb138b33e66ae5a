"""Whole potential curves, each point solved from a cold start: ``python -m bench.curves``."""
