# List the labels that are probably wrong, with suggestions. data.logits, if given, must be out of sample.
name: check_labels
