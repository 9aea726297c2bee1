# A balanced sample of the rows that a model can learn from: the choice for training.
name: auto
_target_: null  # a selector of your own in its place, such as my_file.pick
