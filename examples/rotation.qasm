// A free angle: give it with --param theta=pi/3.
OPENQASM 3.0;
include "stdgates.inc";
input float theta;
qubit[2] q;
ry(theta) q[0];
ctrl @ x q[0], q[1];
