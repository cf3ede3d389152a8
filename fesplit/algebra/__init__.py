"""Distributed vectors and sparse matrices."""
