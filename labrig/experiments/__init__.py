"""The code that formulas cannot express: a module for each built-in protocol or part that needs some.

The engine never imports this package. The API passes it the Experiment of each protocol.
"""

from importlib import import_module
from importlib.util import find_spec

from labrig.protocol.compiled import CompiledProtocol
from labrig.reduction.experiment import Experiment


def get_experiment(protocol: CompiledProtocol) -> Experiment:
    """Return the experiment of the nearest included protocol or part that has a module in this package."""
    for part_name in protocol.include_order:
        module_name = f"{__name__}.{part_name.replace('-', '_')}"
        if find_spec(module_name):
            experiment: Experiment = import_module(module_name).EXPERIMENT
            return experiment
    return Experiment()
