"""Internal: what every reader shares: the emitter that it drives, the usual gates, channels, limits and text."""
