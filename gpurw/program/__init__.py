"""Internal: a tree lowered to a flat list of steps that hold integers only."""
