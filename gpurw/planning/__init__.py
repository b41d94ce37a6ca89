"""Internal: a diagram with its tree and Program, fitted to a memory limit."""
