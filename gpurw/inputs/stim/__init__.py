"""Internal: Stim's circuits, detector error models and files of shots."""
