"""Internal: PyZX's circuits and graphs, and the Quipper files of its collection."""
