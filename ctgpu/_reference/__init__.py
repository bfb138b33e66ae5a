"""Every source of a reference wavefunction, turned into one validated record."""
