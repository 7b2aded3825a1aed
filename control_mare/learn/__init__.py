"""The MARE from data: trajectories, logs, estimators and Q-learning."""
