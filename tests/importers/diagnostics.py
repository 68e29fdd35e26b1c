"""Accessors for the fixes and answers of an InputError, as the options that the terminal shows."""


def get_options(error):
    return format_options(error.fixes)


def get_answers(error):
    return [format_options(answer) for diagnostic in error.diagnostics for answer in diagnostic.answers]


def format_options(fixes):
    return [(f"--{fix.option.name}", fix.option.value) for fix in fixes]


def get_warning_codes(run):
    return [warning.code for warning in run.warnings]
