"""The machines that a rig can drive by itself: a Python function, an FMU, or a program."""
