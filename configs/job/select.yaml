# Select from embeddings or images.
name: select
