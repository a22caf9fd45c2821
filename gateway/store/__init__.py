"""Rate-limit state, in the process or in Redis."""
