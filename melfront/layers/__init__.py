"""The nn.Modules, one a file."""
