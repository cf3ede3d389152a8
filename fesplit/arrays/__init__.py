"""Vectors and sparse matrices that are distributed over the ranks."""
