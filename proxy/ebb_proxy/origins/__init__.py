"""Read-through: a miss on a key whose class has an origin is fetched, stored and answered."""
