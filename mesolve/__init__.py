"""Master equations solved exactly."""
