"""Estimates hyperparameters by maximum likelihood (paper, Section 3)."""
