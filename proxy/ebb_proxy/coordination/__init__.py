"""Many proxies and one scaler, which meet in a few keys of the cluster that they serve."""
