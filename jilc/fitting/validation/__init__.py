"""Judge a model: on held-out data, away from the data, and by its uncertainty."""
