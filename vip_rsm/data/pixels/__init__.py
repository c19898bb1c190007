"""Bad pixels and outliers, on the detector."""
