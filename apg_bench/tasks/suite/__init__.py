"""The DeepMind Control Suite (Tassa et al., 2018), on the model files of the installed dm_control package."""
