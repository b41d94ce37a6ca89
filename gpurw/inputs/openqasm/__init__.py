"""Internal: OpenQASM 2, through Qiskit's parser, and OpenQASM 3, through ours."""
