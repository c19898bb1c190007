"""From contrasts and positions to masses, completeness, common motion and orbits."""
