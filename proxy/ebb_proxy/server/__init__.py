"""What accepting and serving clients takes, in any protocol."""
