"""From a Problem to M, K, B, F(t), G(t), the reactions, and the layout of the state."""
