"""Fitting a model to logs. `robot.py` and `task.py` are the two ways in, and both lead to `estimation.py`."""
