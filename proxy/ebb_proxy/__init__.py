"""The data path: protocols, routing, backend connections and metrics."""
