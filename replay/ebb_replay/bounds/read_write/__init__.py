"""Clairvoyant policies for caches whose writes have a price."""
