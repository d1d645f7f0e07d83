class KeyTable:
    count: int
