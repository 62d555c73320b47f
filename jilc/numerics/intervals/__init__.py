"""Rigorous bounds on the values and the slopes of a JAX program, over boxes that may be infinite."""
