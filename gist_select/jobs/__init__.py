"""What the command line runs: configs in, run folders out."""
