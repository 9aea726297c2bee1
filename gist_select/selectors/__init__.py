"""Selection algorithms that work on a space, block by block."""
