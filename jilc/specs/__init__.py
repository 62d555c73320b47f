"""TOML files that describe a problem, its uncertainty, the learner and the tuning."""
