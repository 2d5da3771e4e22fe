"""Multifrontal elimination (Duff and Reid 1983) with pivots as row sums (Grassmann, Taksar and Heyman 1985)."""
