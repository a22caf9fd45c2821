"""`validate`: requests are checked before the upstream sees them."""
