"""AlpaSim's gRPC protocols: a client for a driving policy, and a server of sensor frames."""
