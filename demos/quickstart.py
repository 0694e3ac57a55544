"""A VQE for H2 whose ansatz is one evolution, with a drift that cannot be switched off."""

import numpy as np
import pennylane as qml

import pennylane_sps as sps

CHEMICAL_ACCURACY = 1.6e-3  # Hartree
BUDGET = 300_000  # shots + 100 × circuits

molecule = qml.qchem.Molecule(["H", "H"], np.array([[0.0, 0.0, 0.0], [0.0, 0.0, 1.4]]))
hamiltonian, num_qubits = qml.qchem.molecular_hamiltonian(molecule)
ground_energy = np.linalg.eigvalsh(qml.matrix(hamiltonian))[0]

# Detunings and crosstalk are always on, and commute with neither control.
drift = 0.4 * qml.Z(0) + 0.2 * qml.Z(2) + 0.1 * qml.Z(1) @ qml.Z(2)
controls = [qml.Y(0) @ qml.X(1) @ qml.X(2) @ qml.X(3), qml.X(0) @ qml.X(1) @ qml.X(2) @ qml.X(3)]


def circuit(theta):
    qml.BasisState(qml.qchem.hf_state(2, num_qubits), wires=range(num_qubits))
    qml.evolve(drift + theta[0] * controls[0] + theta[1] * controls[1], 1.0)
    return qml.expval(hamiltonian)


def main():
    energy = qml.QNode(circuit, qml.device("default.qubit", seed=1), diff_method="stochastic-shift")
    exact_energy = qml.QNode(circuit, qml.device("default.qubit"))  # only to judge the result

    def report(state):
        if state.nit == 1 or state.nit % 10 == 0:
            error = exact_energy(state.x) - ground_energy
            print(f"{state.nit:4}   {state.bill:9,.0f}   {state.fun:13.4f}   {1e3 * error:16.3f}")

    print(f"Exact ground energy: {ground_energy:.6f} Ha\n")
    print("step        bill   measured (Ha)   true error (mHa)")
    start = np.array([-0.5, 0.4])
    result = sps.minimize(energy, start, BUDGET, callback=report, seed=1, progress=False)

    error = exact_energy(result.x) - ground_energy
    print(f"\nMeasured at the result: {result.fun:.4f} ± {result.std_error:.4f} Ha.")
    print(f"Its true energy is {1e3 * error:.3f} mHa above the ground.")
    print(f"Spent: {result.total_shots:,} shots and {result.num_circuits:,} circuits.")
    if error > CHEMICAL_ACCURACY:
        raise SystemExit("That is not within chemical accuracy, 1.6 mHa.")


if __name__ == "__main__":
    main()
