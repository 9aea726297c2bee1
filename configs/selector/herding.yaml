# Within each class, picks whose mean is that of the class.
name: herding
