"""auto_rsm: its searches, its result and its limits."""
