"""Linear systems, and how they are sampled."""
