# scikit-learn's digits, scored by a quick model.
source: digits
