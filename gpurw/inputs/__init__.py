"""Internal: files and other libraries' objects into circuits and diagrams. Qiskit and PyZX are read only here."""
