"""Road users, from boxes or from the sweeps."""
