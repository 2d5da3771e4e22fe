"""Internal: studies made of many solves."""
