// Three Trotter steps of a kicked Ising model on a grid of 10 by 6: 60 qubits, far past any state vector.
OPENQASM 3.0;
include "stdgates.inc";

gate zz(theta) a, b { cx a, b; rz(theta) b; cx a, b; }

qubit[60] q;
for int step in [1:3] {
    rx(0.9) q;
    for int row in [0:9] {
        for int column in [0:4] { zz(0.6) q[6 * row + column], q[6 * row + column + 1]; }
    }
    for int site in [0:53] { zz(0.6) q[site], q[site + 6]; }
}
rx(0.9) q;
