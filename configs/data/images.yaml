# Needs data.images.
source: images
