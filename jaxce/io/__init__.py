"""Files as labelled arrays, and back."""
