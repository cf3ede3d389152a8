"""What both families of steppers need to meet a tolerance."""
