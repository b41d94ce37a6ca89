"""Internal: plans, and their parts, as they are stored."""
