"""A file or a pipe as bytes, lines or records."""
