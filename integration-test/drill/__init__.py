"""Measures the time bounds and the largest runs, which the tests leave out. `scripts/drill` runs it."""
