"""Internal: what a query takes beside its circuit: bitstrings, observables, parameter values and initial states."""
