"""All that is here only for other software, or for earlier releases. The layers themselves hold none of it.

- `module`: options that cannot be assigned, torch.fx, and subclasses with a `forward` of their own.
- `constants`: frameworks that build a model on the meta device, or cast, shard or offload it.
- `checkpoints`: state_dicts from before the layer joined the model, and those of torchaudio's transforms.
- `old_pickles`: models that an earlier release saved whole.
- `adapter`: other people's modules as stages of a Pipeline.
"""
