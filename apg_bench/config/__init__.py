"""Typed settings, and the YAML and overrides that they come from. Imports neither PyTorch nor Warp."""
