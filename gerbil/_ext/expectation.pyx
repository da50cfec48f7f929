"""The E step for a multivariate normal (Dempster, Laird and Rubin 1977)."""

import numpy as np

from libc.stdint cimport uint8_t
from libc.string cimport memcmp

from gerbil._ext.blas cimport dot
from gerbil._ext.sweep cimport sweep_lower


def expect(double[:, ::1] rows not None, const uint8_t[:, ::1] missing not None,
           const double[:, ::1] precision not None):
    """Set each row's missing cells m to -inverse(Q_mm) Q_mo z_o, and return sum inverse(Q_mm).

    `missing` covers the last q columns of `rows`, and `precision` is their q rows of Q.
    Neighbouring rows that miss the same cells share their sweeps.
    """
    cdef Py_ssize_t n = rows.shape[0], d = rows.shape[1], q = missing.shape[1], p = d - q
    if not (0 < q <= d < 46000 and missing.shape[0] == n
            and precision.shape[0] == q and precision.shape[1] == d):
        raise ValueError("the shapes of rows, missing and precision do not agree")
    covariance = np.zeros((q, q))
    cdef double[:, ::1] total = covariance, swept = np.zeros((q, q))
    cdef double[::1] gradient = np.zeros(q)
    cdef Py_ssize_t[::1] columns = np.zeros(q, np.intp)
    cdef Py_ssize_t i, a, b, count = 0
    with nogil:
        for i in range(n):
            if i == 0 or memcmp(&missing[i, 0], &missing[i - 1, 0], q):
                count = 0
                for a in range(q):
                    if missing[i, a]:
                        columns[count] = a
                        count += 1
                for a in range(count):
                    for b in range(a + 1):
                        swept[a, b] = precision[columns[a], p + columns[b]]
                for a in range(count):  # leaves minus the conditional covariance
                    sweep_lower(&swept[0, 0], count, q, a, 1, &gradient[0])
                for a in range(count):
                    for b in range(a):
                        swept[b, a] = swept[a, b]
            for a in range(count):
                rows[i, p + columns[a]] = 0
            for a in range(count):
                gradient[a] = dot(<int>d, &precision[columns[a], 0], &rows[i, 0])
            for a in range(count):
                rows[i, p + columns[a]] = dot(<int>count, &swept[a, 0], &gradient[0])
                for b in range(count):
                    total[columns[a], columns[b]] -= swept[a, b]
    return covariance
