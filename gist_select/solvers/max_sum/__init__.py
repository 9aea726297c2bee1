"""A utility plus the summed distances between picks."""
