"""Extended light: its likelihood, its image, the points on it, and models of it."""
