"""Tasks whose equations are written by hand: the paper's four, and two harder ones."""
