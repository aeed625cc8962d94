"""The interior-point loop over scenario blocks."""
