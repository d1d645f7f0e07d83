"""Commands that work on traffic."""
