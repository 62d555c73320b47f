"""Many realizations at once: studies, sweeps and the worst case."""
