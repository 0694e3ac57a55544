"""A VQE for H2 whose ansatz is one evolution, with a drift that cannot be switched off.

Only the import of pennylane_sps and the diff_method differ from an ordinary PennyLane script.
"""

import numpy as np
import pennylane as qml

import pennylane_sps  # noqa: F401 - registers diff_method="stochastic-shift"

CHEMICAL_ACCURACY = 1.6e-3  # Hartree

molecule = qml.qchem.Molecule(["H", "H"], np.array([[0.0, 0.0, 0.0], [0.0, 0.0, 1.4]]))
hamiltonian, num_qubits = qml.qchem.molecular_hamiltonian(molecule)
hamiltonian.compute_grouping()
ground_energy = np.linalg.eigvalsh(qml.matrix(hamiltonian))[0]

# Detunings and crosstalk are always on, and commute with neither control.
drift = 0.4 * qml.Z(0) + 0.2 * qml.Z(2) + 0.1 * qml.Z(1) @ qml.Z(2)
controls = [qml.Y(0) @ qml.X(1) @ qml.X(2) @ qml.X(3), qml.X(0) @ qml.X(1) @ qml.X(2) @ qml.X(3)]


def circuit(theta):
    qml.BasisState(qml.qchem.hf_state(2, num_qubits), wires=range(num_qubits))
    qml.evolve(drift + theta[0] * controls[0] + theta[1] * controls[1], 1.0)
    return qml.expval(hamiltonian)


def main():
    device = qml.device("default.qubit", seed=1)
    energy = qml.QNode(
        circuit, device, shots=2000, diff_method="stochastic-shift", gradient_kwargs={"seed": 1}
    )
    exact_energy = qml.QNode(circuit, qml.device("default.qubit"))  # only to judge the result

    theta = qml.numpy.array([-0.5, 0.4])
    optimiser = qml.GradientDescentOptimizer(stepsize=0.1)
    print(f"Exact ground energy: {ground_energy:.6f} Ha\n")
    print("step   measured (Ha)   true error (mHa)   shots spent")
    with qml.Tracker(device) as tracker:
        for step in range(1, 26):
            error = exact_energy(theta) - ground_energy
            theta, measured = optimiser.step_and_cost(energy, theta)
            if step == 1 or step % 5 == 0:
                shots = tracker.totals["shots"]
                print(f"{step:4}   {measured:13.6f}   {1e3 * error:16.3f}   {shots:11,}")

    error = exact_energy(theta) - ground_energy
    print(
        f"\nFinal energy: {ground_energy + error:.6f} Ha, {1e3 * error:.3f} mHa above the ground."
    )
    print(f"Shots spent: {tracker.totals['shots']:,}")
    if error > CHEMICAL_ACCURACY:
        raise SystemExit("That is not within chemical accuracy, 1.6 mHa.")


if __name__ == "__main__":
    main()
