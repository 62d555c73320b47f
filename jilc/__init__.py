"""A differentiable simulator and automatic tuner for iterative learning control."""
