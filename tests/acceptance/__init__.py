"""Whole solves through the public interface, against figures from outside the package."""
