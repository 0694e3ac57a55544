"""The hook on a QNode's call."""

import numpy as np
import pennylane as qml
import pytest
from oracles import Z, ours

from pennylane_sps.host.calls import intercepting


def circuit(x):
    qml.RX(x, 0)
    return qml.expval(Z(0))


def test_an_interceptor_sees_the_calls_of_every_qnode_but_not_its_own():
    qnodes = [ours(circuit), qml.QNode(circuit, qml.device("default.qubit"))]
    seen = []

    def at_twice_the_angle(proceed, qnode, args, kwargs):
        seen.append(qnode)
        return proceed(qnode, (2 * args[0],), kwargs) + qnode(0.0)

    with intercepting(at_twice_the_angle):
        assert [qnode(0.3) for qnode in qnodes] == pytest.approx([np.cos(0.6) + 1] * 2)
    assert [qnode(0.3) for qnode in qnodes] == pytest.approx([np.cos(0.3)] * 2)
    assert seen == qnodes
