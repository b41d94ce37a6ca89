"""Internal: the PennyLane device "gpurw.qubit"."""
