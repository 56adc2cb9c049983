"""From the DMRS to the channel: least squares, the power delay profile (PDP), and smoothing."""
