"""How servers are named, reached and asked."""
