"""What every call shares: checks, the shape rule, noise, blocks and the back-end interface."""
