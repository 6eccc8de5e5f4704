"""Tasks on a MuJoCo or URDF file."""
