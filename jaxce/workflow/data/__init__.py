"""From the user's array, table or file to a problem on a lattice, and back."""
