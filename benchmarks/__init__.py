"""Measurements. Run each file from the clone, as `python -m benchmarks.NAME`."""
