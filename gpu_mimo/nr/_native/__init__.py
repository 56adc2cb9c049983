"""Runs the receiver's C++, which lies beside each step's array code."""
