"""From samples to a slot's grid: timing, the carrier frequency offset (CFO), and the FFT."""
