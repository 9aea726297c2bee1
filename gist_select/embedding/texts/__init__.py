"""Text models, and how texts reach them."""
