"""What can be worked out of a legged robot from its file: its legs, stance, gait, gains and symmetry."""
