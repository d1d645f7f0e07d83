"""Commands about the connection, the server and ebbcache itself."""
