"""The discrete system and the state of its stepper, free of finite elements."""
