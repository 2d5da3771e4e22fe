"""Carry a distribution forward in time on a finite set of states."""
