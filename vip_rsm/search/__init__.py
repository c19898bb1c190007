"""auto_rsm: bright sources, tuning, nulls and calibration."""
