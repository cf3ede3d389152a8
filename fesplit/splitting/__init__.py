"""Schemes, corrections and step control."""
