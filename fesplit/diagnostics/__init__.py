"""Warnings about the mesh and the model. They change no result."""
