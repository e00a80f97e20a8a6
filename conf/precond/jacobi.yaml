# Precondition Ax = b with the diagonal of A.
name: jacobi
