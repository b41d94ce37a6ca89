"""Internal: PennyLane's operations and observables."""
