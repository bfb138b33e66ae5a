"""Time and memory against the size of the active space, with DMRG references."""
