"""Rewriting, sorting and compiling UFL forms."""
