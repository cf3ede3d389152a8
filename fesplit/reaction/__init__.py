"""Pointwise kernels and their ODE integrators."""
