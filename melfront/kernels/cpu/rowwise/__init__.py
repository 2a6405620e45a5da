"""CPU kernels that take one row of one item at a time, with consecutive frames in the lanes of a vector."""
