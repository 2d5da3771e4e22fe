"""Internal: datasets, NetCDF files and plots."""
