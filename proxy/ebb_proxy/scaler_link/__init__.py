"""How a proxy reaches its scaler: in this process, or through a few keys of a cluster."""
