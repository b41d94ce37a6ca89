"""Internal: linear algebra, quadratic forms and Paulis over GF(2). A vector is an integer, bit i its entry i."""
