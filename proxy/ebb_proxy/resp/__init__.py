"""The Redis protocol. Bytes go in and frames come out; no socket is touched here."""
