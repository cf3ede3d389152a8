"""Mesh files: one parser for each format, and one way from their content to DOLFINx."""
