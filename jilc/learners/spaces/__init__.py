"""The search space of each law: where the tuner starts, and how far it may go."""
