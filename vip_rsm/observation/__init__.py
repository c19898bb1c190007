"""The door: what is known of a night, and the repairs that make it one clean sequence."""
