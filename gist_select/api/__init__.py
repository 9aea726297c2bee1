"""The public functions: check the input once, build a space, call an algorithm."""
