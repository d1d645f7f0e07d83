"""Starts, wires and talks to a running server."""
