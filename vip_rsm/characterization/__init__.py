"""Position and flux of a companion."""
