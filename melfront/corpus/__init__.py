"""Turning a corpus of audio into a folder of features, and reading that back."""
