"""Braket's Rydberg devices, which run one pulse on all their atoms and no gate.

They sample the drive on a grid. Between its points the amplitude and the detunings are linear and
the phase is constant. Everything here is in PennyLane's units: MHz, µs, µm and radians.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

Range = tuple[float, float]

_ANY: Range = (-math.inf, math.inf)
_SPACING = 50  # ns, the least between two points of the grid
_MHZ = 2 * math.pi * 1e6  # in rad/s
_SIMULATOR_STEPS = 99  # between the 100 times that the plugin asks Braket's simulator for


@dataclass(frozen=True)
class Analog:
    """What an analog device accepts. If the limits are not ``binding``, it only warns past them."""

    binding: bool
    amplitude: float
    detuning: Range
    phase: Range = _ANY
    local: float = math.inf
    net_detuning: Range = _ANY  # global and local together
    local_scale: float = 1.0  # the MHz that a local detuning of 1 really has
    amplitude_slew: float = math.inf
    detuning_slew: float = math.inf
    resolution: float = 0.0  # of the amplitude. If there is one, the drive starts and ends at rest.
    duration: Range = _ANY
    most_atoms: float = math.inf
    least_spacing: float = 0.0  # between any two atoms
    least_row_spacing: float = 0.0  # between two atoms whose second coordinates differ
    position_resolution: float = 0.0  # to which the plugin rounds the coordinates
    area: tuple[float, float] = (math.inf, math.inf)
    steps: int | None = None  # for a simulator, in each of which it holds the Hamiltonian fixed

    def grid(self, duration: float) -> np.ndarray:
        """The times at which the plugin samples a pulse, which are whole nanoseconds.

        The arithmetic rounds exactly as the plugin's does, since a shape may jump at one of them.
        """
        end = duration * 1e3
        return np.linspace(0, end, int(end // _SPACING) + 1, dtype=int) / 1e9 * 1e6


def analog_of(device: Any) -> Analog:
    """The limits of one of Braket's analog devices."""
    stated = getattr(device, "hardware_capabilities", None)
    return _simulator() if stated is None else _machine(stated["rydberg"], stated["lattice"])


def _simulator() -> Analog:
    from braket.analog_hamiltonian_simulator.rydberg import constants
    from braket.pennylane_plugin.ahs_translation import translate_pulses_to_shifting_field

    # The plugin does not convert a local detuning as it does a global one, so ask what it sends.
    field = translate_pulses_to_shifting_field([1.0], np.zeros(1))
    unit = float(field.magnitude.time_series.values()[0])
    detuning = constants.GLOBAL_DETUNING_VALUE_MIN, constants.GLOBAL_DETUNING_VALUE_MAX
    return Analog(
        binding=False,
        amplitude=constants.GLOBAL_AMPLITUDE_VALUE_MAX / _MHZ,
        detuning=_scaled(detuning, 1 / _MHZ),
        local=constants.LOCAL_MAGNITUDE_SEQUENCE_VALUE_MAX / unit,
        net_detuning=_scaled((-1, 1), constants.MAX_NET_DETUNING / _MHZ),
        local_scale=unit / _MHZ,
        steps=_SIMULATOR_STEPS,
    )


def _machine(rydberg: Any, lattice: Any) -> Analog:
    drive = rydberg.rydbergGlobal
    return Analog(
        binding=True,
        amplitude=float(drive.rabiFrequencyRange[1]) / _MHZ,
        detuning=_scaled(drive.detuningRange, 1 / _MHZ),
        phase=_scaled(drive.phaseRange, 1),
        amplitude_slew=float(drive.rabiFrequencySlewRateMax) / _MHZ / 1e6,
        detuning_slew=float(drive.detuningSlewRateMax) / _MHZ / 1e6,
        resolution=float(drive.rabiFrequencyResolution) / _MHZ,
        duration=_scaled((drive.timeMin, drive.timeMax), 1e6),
        most_atoms=lattice.geometry.numberSitesMax,
        least_spacing=float(lattice.geometry.spacingRadialMin) * 1e6,
        least_row_spacing=float(lattice.geometry.spacingVerticalMin) * 1e6,
        position_resolution=float(lattice.geometry.positionResolution) * 1e6,
        area=_scaled((lattice.area.width, lattice.area.height), 1e6),
    )


def _scaled(pair: Any, factor: float) -> Range:
    return float(pair[0]) * factor, float(pair[1]) * factor
