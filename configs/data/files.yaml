# Needs data.embeddings.
source: files
