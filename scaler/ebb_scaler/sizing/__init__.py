"""Decides how many instances to pay for."""
