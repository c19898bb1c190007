"""From an `Observation` to a `Sequence`."""
