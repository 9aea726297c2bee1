"""Image models, and how pictures reach them."""
