"""Internal: the plan file."""
