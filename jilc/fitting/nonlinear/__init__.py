"""Fits by nonlinear least squares on the simulation error, and the search among their structures."""
