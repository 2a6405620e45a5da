"""One file for each op: its schema, its output's shape, its portable definition, and its kernels by back end."""
