"""Assertions that the tests of the built-in experiments share."""


def get_warning_codes(result):
    return {warning.code for warning in result.warnings}
