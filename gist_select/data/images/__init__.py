"""Images as they are stored, each kind in one module: their ids, labels and bytes, and how to export some."""
