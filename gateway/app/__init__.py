"""Turns a config into routes, each with its own chain, and runs a request through them."""
