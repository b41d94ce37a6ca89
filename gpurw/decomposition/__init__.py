"""Internal: rank decompositions, what they cost, and the search for cheap ones."""
