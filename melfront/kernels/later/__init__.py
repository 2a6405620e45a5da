"""CPU kernels for the stages after a front-end. Each takes one row at a time, so all its passes run in the cache."""
