# A probe's accuracy on held-out rows against budget, beside random and all the data. Needs labels.
name: budget_curve
budgets: [0.05, 0.1, 0.3, 0.5, 0.7]  # shares of the rows that are not held out, or counts
methods: null   # a list such as [auto,herding]; null takes the selector
held_out: 0.2
repeats: 3      # different splits
max_rows: null  # work on a sample of this many rows
