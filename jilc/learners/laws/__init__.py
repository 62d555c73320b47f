"""The built-in learning laws."""
