name: jacobi
