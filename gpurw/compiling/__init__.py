"""How kernels are compiled: once, on every core, and not at all for a job that Python finishes sooner."""
