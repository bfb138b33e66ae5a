"""The L-CTSD results of Yanai and Chan, recomputed: ``python -m bench.paper``."""
