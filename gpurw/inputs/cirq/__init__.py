"""Internal: Cirq's circuits and JSON files, and the text of qsim."""
