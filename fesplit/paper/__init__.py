"""Section 5 of Altmann and Ostermann, Splitting methods for constrained diffusion-reaction systems."""
