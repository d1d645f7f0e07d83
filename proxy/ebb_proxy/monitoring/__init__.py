"""The HTTP port: the status page, metrics and health checks."""
