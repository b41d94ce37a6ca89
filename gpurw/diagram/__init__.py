"""Internal: circuits as gate lists, the weighted graph that they become, and its reduction."""
