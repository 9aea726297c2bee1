# A balanced sample of the rows that a model can learn from: the choice for training.
name: auto
