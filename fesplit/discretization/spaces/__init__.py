"""The nodes of function spaces, values at them, and the layout of the state."""
