"""What each key's memory, misses and writes cost."""
