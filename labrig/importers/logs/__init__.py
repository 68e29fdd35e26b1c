"""The tables of a logger as a Run with logs."""
