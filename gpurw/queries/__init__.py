"""Internal: what users ask for."""
