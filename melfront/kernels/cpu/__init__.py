"""The fused CPU kernel. Each vector lane holds one frame, so every stage reads as scalar code."""
