"""Noise and interference, for interference rejection combining (IRC)."""
