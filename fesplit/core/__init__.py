"""What every part shares: errors, MPI helpers, and the data that the parts hand each other."""
