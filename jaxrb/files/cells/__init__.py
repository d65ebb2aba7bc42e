"""Turn text files and workbooks into cells, and cells into labels, numbers and dates."""
