"""What the DMRS missed: each symbol's common phase error (CPE), and a gain."""
