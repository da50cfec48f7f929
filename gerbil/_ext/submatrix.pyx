"""Products of some rows and columns of terms[row, column], with no copy of the whole."""

import numpy as np

from cython cimport floating

from gerbil._ext.blas cimport add_multiple, syrk

cdef enum:
    BLOCK = 256  # rows, which stay in the cache from their gathering to their product


cdef void check(const Py_ssize_t[::1] places, Py_ssize_t size) except *:
    cdef Py_ssize_t i
    for i in range(places.shape[0]):
        if not 0 <= places[i] < size:
            raise ValueError("a row or a column is outside the matrix")


def gathered(const floating[:, :] terms not None, const Py_ssize_t[::1] rows not None,
             const Py_ssize_t[::1] columns not None):
    """terms[rows][:, columns], in double precision."""
    check(rows, terms.shape[0])
    check(columns, terms.shape[1])
    result = np.empty((rows.shape[0], columns.shape[0]))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t i, k
    with nogil:
        for i in range(rows.shape[0]):
            for k in range(columns.shape[0]):
                out[i, k] = terms[rows[i], columns[k]]
    return result


def weighted_gram(const floating[::1, :] terms not None, const Py_ssize_t[::1] rows not None,
                  const Py_ssize_t[::1] columns not None, const floating[::1] roots not None):
    """X'X, for X = roots[:, None] * terms[rows][:, columns]."""
    check(rows, terms.shape[0])
    check(columns, terms.shape[1])
    cdef Py_ssize_t i, k, count, first = 0, size = columns.shape[0]
    if roots.shape[0] != rows.shape[0] or not 0 < size < 2**15:
        raise ValueError("there must be a root for each row, and a column")
    cdef bint single = floating is float
    dtype = np.float32 if single else np.float64
    cdef floating[:, ::1] block = np.empty((size, BLOCK), dtype)
    cdef floating[:, ::1] lower = np.zeros((size, size), dtype)
    result = np.empty((size, size))
    cdef double[:, ::1] gram = result
    cdef const floating *column
    with nogil:
        while first < rows.shape[0]:
            count = min(rows.shape[0] - first, <Py_ssize_t>BLOCK)
            for k in range(size):
                column = &terms[0, columns[k]]
                for i in range(count):
                    block[k, i] = roots[first + i] * column[rows[first + i]]
            syrk(single, <int>size, <int>count, &block[0, 0], BLOCK, 1, &lower[0, 0], <int>size)
            first += count
        for k in range(size):
            for i in range(k + 1):
                gram[k, i] = gram[i, k] = lower[k, i]
    return result


def sparse_product(const floating[::1, :] terms not None,
                   const floating[:, ::1] coefficients not None):
    """terms @ coefficients, which reads only the columns that have a coefficient."""
    cdef Py_ssize_t j, k, n = terms.shape[0]
    if coefficients.shape[0] != terms.shape[1] or not 0 < n < 2**31:
        raise ValueError("there must be a row of coefficients for each column, and a row of terms")
    cdef bint single = floating is float
    result = np.zeros((coefficients.shape[1], n), np.float32 if single else np.float64)
    cdef floating[:, ::1] out = result
    with nogil:
        for j in range(coefficients.shape[0]):
            for k in range(coefficients.shape[1]):
                if coefficients[j, k] != 0:
                    add_multiple(single, <int>n, coefficients[j, k], &terms[0, j], &out[k, 0])
    return result.T
