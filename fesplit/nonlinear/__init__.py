"""Newton's method, and its uses outside a step: restarts and steady states."""
