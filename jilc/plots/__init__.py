"""Figures. Each plotting function takes optional axes, and returns them."""
