"""Redis Cluster as the backend, behind the face of one server."""
