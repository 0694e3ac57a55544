"""The bases in which a circuit is sampled, and what each tells of the circuit's quantities."""

from dataclasses import dataclass, replace

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.wires import Wires

from ...devices.altering import check_gates_can_be_added
from ...devices.capabilities import capabilities_of
from ...devices.wrappers import bare
from ...evolutions.counting import two_qubit_gates
from ...host.recording import quietly
from ...plan.options import Options
from .clifford import Diagonalised, Step
from .grouping import grouped
from .quantities import Quantities, Spectrum

# Under "auto", a Clifford circuit may add this share to the circuit's two-qubit gates, and so to
# the error from their noise. It is chosen, not tuned.
_FEW_GATES = 0.2


@dataclass(frozen=True, eq=False)
class Basis:
    """Gates to apply after the circuit, and the bits to read then.

    A quantity is its value in the maximally mixed state, plus a share from each basis.

    Attributes:
        gates: rotate into the basis.
        sources: the wires that are read, or the mid-circuit measurements.
        supports: for each Pauli word that is read, the bits whose parity it is: (bits, words).
        mixing: the weight of each of those parities in each quantity: (words, quantities).
        spectra: the quantities that are looked up from some of the bits.
    """

    gates: list[Operator]
    sources: list
    supports: np.ndarray
    mixing: np.ndarray
    spectra: tuple[Spectrum, ...] = ()

    @property
    def is_mid_circuit(self) -> bool:
        return any(spectrum.is_mid_circuit for spectrum in self.spectra)

    def parities(self, bits: np.ndarray) -> np.ndarray:
        """The value ±1 of each word for each row of bits."""
        return 1 - 2 * (bits[:, : len(self.supports)] @ self.supports % 2)

    def outcomes(self, spectrum: Spectrum, bits: np.ndarray) -> np.ndarray:
        """For each row of bits, the number of the spectrum's outcome."""
        return bits[:, self.positions(spectrum)] @ 2 ** np.arange(len(spectrum.sources))[::-1]

    def positions(self, spectrum: Spectrum) -> list[int]:
        """Where the spectrum's bits are among those that are read."""
        if spectrum.is_mid_circuit:  # such a basis reads nothing else
            return list(range(len(self.sources)))
        return [self.sources.index(wire) for wire in spectrum.sources]

    def sums(self, bits: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Weighted sums, over the rows of bits, of this basis's share of each quantity.

        ``factors`` has the shape (sums, rows of bits), and the result (sums, quantities).
        """
        sums = factors @ self.parities(bits) @ self.mixing
        for spectrum in self.spectra:
            outcomes, values = self.outcomes(spectrum, bits), spectrum.eigenvalues
            if values is None:
                size = 2 ** len(spectrum.sources)
                counts = np.array([np.bincount(outcomes, row, size) for row in factors])
                sums[:, spectrum.places] += counts - factors.sum(axis=1, keepdims=True) / size
            else:
                sums[:, spectrum.places] += factors @ (values - values.mean())[outcomes, None]
        return sums

    def joined(self, spectrum: Spectrum) -> "Basis | None":
        """This basis reading the spectrum as well, or None if their rotations are in the way."""
        if self.is_mid_circuit or spectrum.is_mid_circuit:
            return None
        is_rotated = any(_same_rotation(spectrum, other) for other in self.spectra)
        gates = [] if is_rotated else spectrum.gates
        in_use = {*self.sources, *(wire for gate in self.gates for wire in gate.wires)}
        turned = {wire for gate in (*self.gates, *gates) for wire in gate.wires}
        if not is_rotated and in_use & turned & set(spectrum.sources):
            return None
        sources = list(dict.fromkeys([*self.sources, *spectrum.sources]))
        spectra = (*self.spectra, spectrum)
        return replace(self, gates=self.gates + gates, sources=sources, spectra=spectra)


def _same_rotation(first: Spectrum, second: Spectrum) -> bool:
    """As for the two quantities of one variance."""
    pairs = zip(first.gates, second.gates, strict=False)
    is_alike = first.sources == second.sources and len(first.gates) == len(second.gates)
    return is_alike and all(qml.equal(*pair, rtol=0, atol=0) for pair in pairs)


def bases_for(
    quantities: Quantities, tape: QuantumScript, options: Options, device: Device
) -> list[Basis]:
    """Bases that together measure all the quantities of a tape, grouped as the options say."""
    qubit_wise = not (quantities.words and _takes_cliffords(quantities, tape, options, device))
    if qubit_wise not in quantities.bases:
        with quietly():
            quantities.bases[qubit_wise] = _bases(quantities, qubit_wise)
    if any(basis.gates for basis in quantities.bases[qubit_wise]):
        check_gates_can_be_added(device, tape.wires.tolist(), "to measure in another basis than Z")
    return quantities.bases[qubit_wise]


def _takes_cliffords(
    quantities: Quantities, tape: QuantumScript, options: Options, device: Device
) -> bool:
    capabilities = capabilities_of(device)
    if options.grouping == "commuting" and capabilities.analog:
        raise ValueError(
            f'grouping="commuting" reads its groups after gates, which {device.name} cannot apply. '
            "Leave grouping out."
        )
    if options.grouping != "auto":
        return options.grouping == "commuting"
    # A simulated readout error acts on the bits, so other bits would give other values.
    if capabilities.analog or getattr(bare(device), "readout_err", None):
        return False
    if not set(options.environment_wires).isdisjoint(quantities.wires):
        return False
    commuting = grouped(quantities.words, False)
    if len(commuting.groups) >= len(grouped(quantities.words, True).groups):
        return False
    added = max(circuit.two_qubit_gates for circuit in commuting.circuits)
    return added <= _FEW_GATES * two_qubit_gates(tape.operations, capabilities)


def _bases(quantities: Quantities, qubit_wise: bool) -> list[Basis]:
    bases = []
    if quantities.words:
        grouping, coefficients = grouped(quantities.words, qubit_wise), quantities.coefficients
        shares = grouping.shares(np.linalg.norm(coefficients, axis=1))
        for group, share, circuit in zip(grouping.groups, shares, grouping.circuits, strict=True):
            bases.append(
                pauli_basis(circuit, quantities.wires, share[:, None] * coefficients[group])
            )
    for spectrum in quantities.spectra:
        if not quantities.deviations[spectrum.places].any():
            continue
        for index, basis in enumerate(bases):
            if (joined := basis.joined(spectrum)) is not None:
                bases[index] = joined
                break
        else:
            no_words = np.zeros((0, 0)), np.zeros((0, quantities.size))
            bases.append(Basis(spectrum.gates, spectrum.sources, *no_words, (spectrum,)))
    return bases


def pauli_basis(circuit: Diagonalised, wires: Wires, mixing: np.ndarray) -> Basis:
    """The basis in which a circuit's words are read. ``mixing`` is (words, quantities)."""
    read = np.flatnonzero(circuit.supports.any(axis=0))
    return Basis(
        [_gate(step, wires) for step in circuit.steps],
        [wires[position] for position in read],
        circuit.supports[:, read].T.astype(float),
        circuit.signs[:, None] * mixing,
    )


def _gate(step: Step, wires: Wires) -> Operator:
    name, positions = step
    targets = [wires[position] for position in positions]
    if name == "SX":  # every device has RX
        return qml.RX(np.pi / 2, targets)
    return qml.Hadamard(targets) if name == "H" else qml.CNOT(targets)
