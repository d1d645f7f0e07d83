"""`python -m ebbcache`."""

from ebbcache.main import main

main()
