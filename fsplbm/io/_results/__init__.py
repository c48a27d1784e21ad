"""Writing results: tables, files for viewers, and the report."""
