"""What genes say about a finished fit: markers, tests of gene sets, and names. Arrays only."""
