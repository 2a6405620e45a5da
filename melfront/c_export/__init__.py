"""A front-end, a Pipeline, an STFT or an ISTFT as one C file and its header.

The C lies in source/. Python adds only what depends on the configuration: sizes, tables and butterflies.
"""
