"""Internal: each backend runs a Program on a batch of weights, and knows no graph."""
