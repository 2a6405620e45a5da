"""The kernel's stages: small functions, each compiled only if a plan needs it.

A stage takes the job, the thread's tile and its work area, then up to five integers of its own. The functions that
take only a job's address run once a call, on the calling thread.

STFT: samples, preprocessing, fft, spectrum. Filters: packing, filters, refine. Then logs, dct, and rows to the output.
The complex spectrum and its inverse: bins.
"""
