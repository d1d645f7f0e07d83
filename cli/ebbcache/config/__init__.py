"""The settings, and how they are loaded and reloaded."""
