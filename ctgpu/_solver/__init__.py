"""The series for the effective Hamiltonian, and the Newton solver."""
