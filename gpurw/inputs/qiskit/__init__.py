"""Internal: Qiskit's circuits and QPY files, and Aer's noise models."""
