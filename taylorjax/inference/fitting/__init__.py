"""Hyperparameters by maximum likelihood."""
