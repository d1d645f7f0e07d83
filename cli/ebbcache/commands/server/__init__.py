"""Commands that run, ask or check a server."""
