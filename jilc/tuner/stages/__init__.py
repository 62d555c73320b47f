"""The stages of a search, and what they share."""
