"""Replay a trace against a running cache, as a cache-aside application would."""
