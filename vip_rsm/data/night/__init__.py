"""`Observation`: the input as the caller gave it."""
