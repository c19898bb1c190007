"""The PSF and the coronagraph."""
