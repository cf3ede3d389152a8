"""The rows of B, the values G(t), and the bounds."""
