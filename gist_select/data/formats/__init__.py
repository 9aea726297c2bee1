"""One `Source` for each format."""
