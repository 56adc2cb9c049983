"""Reading users' arrays from files, and writing results."""
