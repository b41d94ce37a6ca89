"""Internal: OpenQASM 3, and Braket's dialect of it."""
