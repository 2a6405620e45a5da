"""The Triton kernels. A program holds a few whole frames on the chip, from their samples to their coefficients."""
