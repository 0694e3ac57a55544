"""Gradients of general quantum evolutions, by the stochastic parameter-shift rule.

Importing this package registers ``diff_method="stochastic-shift"`` with PennyLane.
"""

from . import drop_in as _drop_in
from .control import fourier_amplitudes, gate_fidelity, piecewise_evolution
from .devices.failures import JobFailedError
from .estimation.api import estimate_gradient, estimate_value, grad
from .estimation.result import Cost, GradientEstimate, ValueEstimate
from .lifting.lindblad import LindbladEvolution
from .metric.api import metric_tensor
from .rules.auto import Auto
from .rules.drift import DriftLimited
from .rules.effective import EffectiveGenerator
from .rules.hadamard import HadamardTest
from .rules.insertion import PauliInsertion
from .rules.nyquist import Nyquist
from .rules.overshifted import Overshifted
from .rules.reflection import Reflection
from .training.api import minimize
from .training.outcome import MinimizeResult
from .transform import stochastic_shift

_drop_in.install()

__version__ = "0.3.0"

__all__ = [
    "Auto",
    "Cost",
    "DriftLimited",
    "EffectiveGenerator",
    "GradientEstimate",
    "HadamardTest",
    "JobFailedError",
    "LindbladEvolution",
    "MinimizeResult",
    "Nyquist",
    "Overshifted",
    "PauliInsertion",
    "Reflection",
    "ValueEstimate",
    "estimate_gradient",
    "estimate_value",
    "fourier_amplitudes",
    "gate_fidelity",
    "grad",
    "metric_tensor",
    "minimize",
    "piecewise_evolution",
    "stochastic_shift",
]
