"""The experiments in section 5 of Altmann and Ostermann's paper."""
