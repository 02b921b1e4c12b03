"""Turn the user's array, table or file into a problem on a lattice, and write the results."""
