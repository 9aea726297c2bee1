# The k rows to label next. Rows with a label in data.labels, and those of data.preselected, are not handed out again.
name: label_next
