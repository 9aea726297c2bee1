"""The largest smallest distance, on a symmetric matrix."""
