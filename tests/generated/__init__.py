"""Random models, the laws that they must obey, and finite volumes to compare them with."""
