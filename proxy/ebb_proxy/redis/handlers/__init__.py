"""Commands that the proxy answers itself, or that take more than one trip to a backend."""
