"""One description of each figure, which both the reports and the page draw.

`model` is the description and its JSON. `builder` creates the charts of a Result or a Study, with `plotter`, `scatter`
and `curves`. `rendering` draws a chart with matplotlib.
"""
