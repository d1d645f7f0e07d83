"""What the policy and the trace files are told of each request."""
