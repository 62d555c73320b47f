"""Logs in binary formats."""
