# A core of typical rows, then a sample that leans toward high scores.
name: tilted
