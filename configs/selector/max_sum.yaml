# Scores plus the mean distance between picks.
name: max_sum
