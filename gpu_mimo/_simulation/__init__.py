"""Seeded slots, error rates and timing, for the commands and the benchmarks."""
