"""What the embeddings and the labels say of each row: its neighbours, its difficulty, and doubt in its label."""
