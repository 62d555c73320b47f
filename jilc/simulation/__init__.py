"""The learning process as a pure function: trials of a plant, with a learner in between."""
