# A uniformly random subset.
name: random
