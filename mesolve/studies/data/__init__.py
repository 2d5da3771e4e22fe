"""Users' data: files and tables, read as observations of a scheme."""
