"""Analytic derivatives of the energy. Equation numbers are those of `docs/lagrangian.md`."""
