"""Read files as labelled arrays, and write results to files."""
