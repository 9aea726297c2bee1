# Embed data.images or data.texts, and write embeddings.parquet: ids, labels, embeddings and logits.
name: embed
