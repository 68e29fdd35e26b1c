"""Step 1: from a file to grids of cells, one for each worksheet."""
