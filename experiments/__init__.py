"""Benchmarks and experiments. Each writes a table that the docs show."""
