"""Plain servers, whose slot map the proxy owns."""
