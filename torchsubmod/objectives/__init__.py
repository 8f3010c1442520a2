"""Set functions. They know nothing of constraints."""
