"""One module for each trace format. `registry.py` lists them."""
