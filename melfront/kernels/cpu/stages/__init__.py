"""The kernel's stages. Each is a small C function of (job, tile, step, work area), compiled only if a plan needs it."""
