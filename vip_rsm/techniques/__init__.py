"""PSF subtraction techniques and their forward models."""
