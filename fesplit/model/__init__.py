"""Problems, constraints and monitors, as the user states them."""
