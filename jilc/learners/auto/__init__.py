"""The parts of `AutoILC`: what it remembers, the model that it fits, and how it plans on that."""
