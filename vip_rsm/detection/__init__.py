"""Detection maps, their results and their candidates."""
