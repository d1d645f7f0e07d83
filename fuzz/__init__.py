"""Fuzzing of the compiled parsers. See docs/fuzzing.md."""
