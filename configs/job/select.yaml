# Select from embeddings, images or texts.
name: select
