"""Every guess and estimate about a recording."""
