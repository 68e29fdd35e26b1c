"""Builders of the sections that the terminal, a notebook, the page and reports share."""
