"""Scripts that keep generated pages current. `make docs` runs each *_page.py."""
