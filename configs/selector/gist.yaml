# The best scores that keep a minimum distance.
name: gist
