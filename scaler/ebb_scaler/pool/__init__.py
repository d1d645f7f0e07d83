"""Keeps the pool at the size that is asked for, and its instances alive."""
