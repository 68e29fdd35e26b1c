"""Design of porous collecting and distributing pipes, for `labrig porous` and `labrig.solve_porous`.

`design` parses the file. `solver` finds the flow by shooting, with the formulas of `hydraulics`, and searches
for a bore or a taper. `solution` adds uncertainty, warnings and the comparison with piezometers. `output` presents it.
"""
