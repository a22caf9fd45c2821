"""Authentication: the policy, and one file a method."""
