"""Whether a learner meets its convergence condition, and on what grounds."""
