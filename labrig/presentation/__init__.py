"""This package writes results as sentences, CSV and Excel."""
