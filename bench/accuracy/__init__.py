"""How near ctgpu comes to FCI: ``python -m bench.accuracy``."""
