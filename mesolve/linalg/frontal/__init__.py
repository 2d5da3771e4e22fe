"""Subtraction-free multifrontal elimination, for any chain and any range. See docs/elimination.md."""
