"""PPO, APG and SHAC, with their bootstraps and segment schedules."""
