"""Runs, their results, and convergence studies."""
