"""Label in rounds: pick rows, get their labels, train, and let that model help to pick the next.

The digits' true labels stand in for the people who would label them.
"""

import numpy as np
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split

import gist_select as gs

images, digits = load_digits(return_X_y=True)
pool, test, answers, test_labels = train_test_split(images / 16, digits, random_state=0)

labels, logits = np.full(len(pool), -1), None  # -1 marks a row without a label.
for number in range(1, 5):
    batch = gs.select(pool, 30, logits=logits, preselected=labels >= 0, seed=number).indices
    labels[batch] = answers[batch]  # Send these rows out, and wait for their labels.

    known = labels >= 0
    model = LogisticRegression(C=10, max_iter=500).fit(pool[known], labels[known])
    logits = model.decision_function(pool)
    print(f"Round {number}: {known.sum()} labels, test accuracy {model.score(test, test_labels):.1%}")
