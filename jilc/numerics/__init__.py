"""Numerical kernels. They know nothing of learning control."""
