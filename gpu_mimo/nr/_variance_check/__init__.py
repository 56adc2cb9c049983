"""Holds the predicted variances to the error vector magnitude (EVM) that the data shows."""
