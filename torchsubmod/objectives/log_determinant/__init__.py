"""The log-determinant of a kernel's submatrices."""
