"""Rows and columns as requests."""
