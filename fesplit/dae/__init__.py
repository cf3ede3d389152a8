"""The discrete system as a differential-algebraic equation, behind one interface."""
