"""The CUDA C++ kernels, compiled by NVRTC for each configuration. docs/cuda.md explains the design."""
