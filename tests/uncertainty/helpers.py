from labrig.uncertainty.fitting import fit_curve


def fit_line(x, y):
    """Fit a straight line with `fit_curve`, and return the intercept and the slope."""
    return fit_curve(lambda x, intercept, slope: intercept + slope * x, [x], y, [None, None])
