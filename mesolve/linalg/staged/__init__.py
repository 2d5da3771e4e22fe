"""Chains in which some jumps are products of one random step along each of several axes, and are never listed."""
