"""Run a learner against a real machine, trial by trial."""
