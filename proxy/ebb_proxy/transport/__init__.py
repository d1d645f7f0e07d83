"""Requests under way, and the writing of sockets."""
