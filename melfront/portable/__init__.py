"""The definition of every result, in plain torch ops that TorchScript and torch.export can capture."""
