"""The Hydra configs of the gist-select command."""
