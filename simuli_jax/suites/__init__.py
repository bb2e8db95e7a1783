"""Many drives against limits: runs × scenarios × parameters."""
