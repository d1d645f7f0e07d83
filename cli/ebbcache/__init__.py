"""The ebbcache command: settings, commands and wiring."""
