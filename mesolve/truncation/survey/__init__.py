"""Internal: look far beyond any cut. The survey proposes states and a fate; the solved chain decides."""
