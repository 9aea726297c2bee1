"""Set functions: batched gains, then commit."""
