"""Decides what gives way when an instance needs room."""
