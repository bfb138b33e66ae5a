"""Potential energy curves, and the preparation of each of their points."""
