"""One-shot functions over the same elimination, a file for each family."""
