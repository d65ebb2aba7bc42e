"""Read and write models, in every format and layout."""
