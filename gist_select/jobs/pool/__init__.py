"""A job's pool: opened, joined with other files, checked and embedded."""
