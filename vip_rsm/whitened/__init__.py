"""The whitened search: one filter that does not depend on the angles, and its calibration."""
