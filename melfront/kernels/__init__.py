"""The computation behind the layers: the ops, their kernels, and the choice between a kernel and its definition."""
