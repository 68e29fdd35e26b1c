"""Units, quantities and values: their definitions, and their parsing from text."""
