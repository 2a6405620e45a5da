"""From a corpus to batches: the audio as a Dataset, the sampler, and what both Datasets share."""
