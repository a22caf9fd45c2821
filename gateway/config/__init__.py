"""The file's schema and its loader."""
