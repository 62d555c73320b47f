"""Plants from a measured frequency response."""
