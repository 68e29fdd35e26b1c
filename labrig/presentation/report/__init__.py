"""This package turns a Result or a Study into a lab report."""
