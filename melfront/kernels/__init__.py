"""The computation behind the layers: the portable definition, the fused ops, and the choice among them."""
