"""Plants: what turns an input into an output, one sample at a time."""
