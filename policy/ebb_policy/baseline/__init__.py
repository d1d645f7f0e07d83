"""What a plain LRU cache would have cost on the live traffic."""
