"""Pure array functions in SI. The printed formulas are traced from these, so write them as they should read."""
