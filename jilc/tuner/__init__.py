"""The search for a learner's parameters."""
