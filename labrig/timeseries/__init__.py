"""Conversion of logged time series to points: one per steady segment, or several marks per fall of a level."""
