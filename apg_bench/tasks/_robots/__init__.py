"""Tasks on a model file, and what they work out from it."""
