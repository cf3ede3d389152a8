"""Meshes in; ParaView files, histories, pictures and checkpoints out."""
