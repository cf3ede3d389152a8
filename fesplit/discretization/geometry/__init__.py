"""Cells, facets and points of a mesh, and of its parts."""
