"""Saddle-point solvers and the flows of the linear system."""
