class History:
    now: int
    """The requests so far."""
    keys: int
    outliers: int
