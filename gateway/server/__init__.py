"""The listeners and the life of the process."""
