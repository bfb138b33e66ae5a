"""A reference as a chemist looks at it: its orbitals, configurations and excitations."""
