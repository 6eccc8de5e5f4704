"""Motion clips: `formats` reads a file, `matching` fits it to a robot, and `clip` makes it ready for training."""
