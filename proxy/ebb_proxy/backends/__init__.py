"""The connections to one instance, and the gate before them."""
