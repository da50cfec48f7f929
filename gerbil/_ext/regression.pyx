"""The P step: every sequential regression, from one Gram matrix, in O(d^3).

The Gram matrix has d columns: d - q fixed ones, then the q latent ones that have equations.
"""

import numpy as np

from libc.math cimport hypot, sqrt
from libc.stdint cimport uint8_t
from libc.string cimport memcpy, memset

from gerbil._ext.blas cimport axpy, dot, gemm, rotate
from gerbil._ext.stream cimport Stream
from gerbil._ext.sweep cimport conjugate_basis
from gerbil._ext.vector cimport LANES, direction_sums, fill_exponential, fill_normal

cdef double COLLINEAR = 1e-11  # of a sum of squares: a residual below it is rounding error


cdef class Regressions:
    """The regressions' current parameters, and the draws that replace them.

    With no `prior`, a draw is exact under Robbins' flat prior; `maximise` then gives the estimate
    in its place. With one, a draw is a Gibbs scan that leaves the posterior invariant.
    """

    def __init__(self, const uint8_t[:, ::1] allowed not None, const uint8_t[::1] probit not None,
                 prior=None, bint maximise=False, double jitter=0, relax=0.0):
        cdef Py_ssize_t q = allowed.shape[0], d = allowed.shape[1]
        if not 0 < q < d < 46000 or probit.shape[0] != q:
            raise ValueError("allowed must be q by d with 0 < q < d, and probit must have length q")
        if np.triu(allowed, d - q).any() or not np.asarray(allowed)[:, 0].all():
            raise ValueError("each equation takes column 0, and only columns before its own")
        self.q, self.d, self.allowed, self.probit = q, d, allowed, probit
        self.flat, self.maximise, self.jitter = prior is None, maximise, jitter
        if prior is not None:
            if not prior.ridge.shape == prior.cauchy.shape == (q, d):
                raise ValueError("the prior's shape is not that of allowed")
            self.ridge, self.cauchy = prior.ridge, prior.cauchy
            self.relax = np.full(q, relax, float)
            self.prior_df = np.full(q, prior.df, float)
            self.prior_squares = np.full(q, prior.squares, float)
            self.max_variance = prior.max_variance
        self.coefficients, self.variances = np.zeros((q, d)), np.ones(q)
        self.swept, self.basis = np.zeros((d, d)), np.zeros((d, d))
        self.subset_basis, self.cross = np.zeros((d, d)), np.zeros((q, d))
        self.work, self.precision = np.zeros(d), np.zeros(d)
        self.kept = np.zeros(d, dtype=np.intp)
        self.random = np.zeros(d + 2 * LANES, dtype=np.float32)

    def draw(self, const double[:, ::1] gram not None, double n, Stream stream not None,
             bint by_coordinate=False):
        """Update the parameters from the Gram matrix of n rows."""
        if gram.shape[0] != self.d or gram.shape[1] != self.d:
            raise ValueError("gram must be d by d")
        with nogil:
            self.update(gram, n, by_coordinate, stream)

    cdef void update(self, const double[:, ::1] gram, double n, bint by_coordinate,
                     Stream stream) noexcept nogil:
        cdef Py_ssize_t j, size, d = self.d
        if not by_coordinate or self.flat:
            memcpy(&self.swept[0, 0], &gram[0, 0], d * d * sizeof(double))
            for j in range(d):
                self.swept[j, j] += self.jitter
            self.collinear = conjugate_basis(&self.swept[0, 0], d - 1, d, COLLINEAR,
                                             &self.basis[0, 0], &self.work[0])
        if not self.flat:
            gemm(False, b"N", b"N", <int>d, <int>self.q, <int>d, &gram[0, 0], <int>d,
                 &self.coefficients[0, 0], <int>d, 0, &self.cross[0, 0], <int>d)
        for j in range(self.q):
            size = d - self.q + j
            while not self.allowed[j, size - 1]:
                size -= 1
            if self.flat:
                self.draw_flat(gram, n, j, size, stream)
            else:
                self.draw_shrunk(gram, n, j, size, by_coordinate, stream)

    cdef double *directions(self, const double[:, ::1] gram, Py_ssize_t j,
                            Py_ssize_t size) noexcept nogil:
        """Rows w_k with sum w_k w_k' = inverse(V'V), for equation j's predictors V."""
        cdef Py_ssize_t k, out, count = 0, d = self.d
        cdef double cost = 0, radius
        cdef double *w = &self.subset_basis[0, 0]
        for k in range(size):
            if self.allowed[j, k]:
                self.kept[count] = k
                count += 1
            else:
                cost += 2.0 * (size - k) * size
        if count == size:
            return &self.basis[0, 0]
        if self.collinear or 0.5 * count * count * count < cost:
            self.sweep_afresh(gram, count, size)
            return w
        # A reverse sweep, done on the factor: rotations gather all of an excluded predictor's
        # weight in its own row, which is then never used.
        for k in range(size):
            memcpy(w + k * d, &self.basis[k, 0], size * sizeof(double))
        for out in range(size):
            if self.allowed[j, out]:
                continue
            for k in range(out + 1, size):
                radius = hypot(w[out * d + out], w[k * d + out])
                rotate(<int>k + 1, w + out * d, w + k * d,
                       w[out * d + out] / radius, w[k * d + out] / radius)
                w[k * d + out] = 0
        return w

    cdef void sweep_afresh(self, const double[:, ::1] gram, Py_ssize_t count,
                           Py_ssize_t size) noexcept nogil:
        cdef Py_ssize_t i, k
        for i in range(count):
            for k in range(i + 1):
                self.swept[i, k] = gram[self.kept[i], self.kept[k]]
            self.swept[i, i] += self.jitter
        conjugate_basis(&self.swept[0, 0], count, self.d, COLLINEAR, &self.subset_basis[0, 0],
                        &self.work[0])
        for i in range(count - 1, -1, -1):
            memcpy(&self.work[0], &self.subset_basis[i, 0], (i + 1) * sizeof(double))
            memset(&self.subset_basis[self.kept[i], 0], 0, size * sizeof(double))
            for k in range(i + 1):
                self.subset_basis[self.kept[i], self.kept[k]] = self.work[k]

    cdef void draw_flat(self, const double[:, ::1] gram, double n, Py_ssize_t j, Py_ssize_t size,
                        Stream stream) noexcept nogil:
        """sigma^2 = e'e / chi-square(n - k), and beta ~ N(beta_hat, sigma^2 inverse(V'V)).

        These are equations 6 and 7 of Robbins (2023). A probit has sigma = 1.
        """
        cdef Py_ssize_t k, d = self.d, outcome = d - self.q + j
        cdef double *w = self.directions(gram, j, size)
        cdef double *beta = &self.coefficients[j, 0]
        cdef double squares = gram[outcome, outcome], df = n, projection, sd
        memset(beta, 0, d * sizeof(double))
        for k in range(size):
            if self.allowed[j, k] and w[k * d + k]:
                projection = dot(<int>k + 1, w + k * d, &gram[outcome, 0])
                axpy(<int>k + 1, projection, w + k * d, beta)
                squares -= projection * projection
                df -= 1
        squares = max(squares, COLLINEAR * gram[outcome, outcome])
        if self.maximise:
            self.variances[j] = 1 if self.probit[j] else squares / n
            return
        self.variances[j] = 1 if self.probit[j] else squares / stream.chi_square(max(df, 1.0))
        sd = sqrt(self.variances[j])
        fill_normal(stream.raw, &self.random[0], size)
        for k in range(size):
            if self.allowed[j, k]:
                axpy(<int>k + 1, sd * self.random[k], w + k * d, beta)

    cdef void draw_shrunk(self, const double[:, ::1] gram, double n, Py_ssize_t j,
                          Py_ssize_t size, bint by_coordinate, Stream stream) noexcept nogil:
        """Draw the prior precisions P and sigma^2, as in collapsed.pyx, and then beta.

        beta ~ N(inverse(V'V + P) V'z, sigma^2 inverse(V'V + P)), by an over-relaxed Gibbs step
        along each of the `directions`, or each coordinate.
        """
        cdef Py_ssize_t k, d = self.d, outcome = d - self.q + j
        cdef double *beta = &self.coefficients[j, 0]
        cdef double *gradient = &self.cross[j, 0]
        cdef double *precision = &self.precision[0]
        cdef double *w
        cdef double sums[3]
        cdef double variance = self.variances[j], df = n + self.prior_df[j], scale, curvature, step
        cdef double squares = gram[outcome, outcome] - dot(<int>size, beta, &gram[outcome, 0])

        fill_exponential(stream.raw, &self.random[0], size)
        for k in range(size):
            gradient[k] = gram[outcome, k] - gradient[k]
            squares -= beta[k] * gradient[k]
        squares = max(squares, 0.0) + self.prior_squares[j]
        for k in range(size):
            precision[k] = self.ridge[j, k]
            scale = self.cauchy[j, k]
            if scale > 0:  # a Cauchy is a normal whose precision is chi-square
                precision[k] += 2 * self.random[k] / (scale * scale + beta[k] * beta[k] / variance)
            squares += precision[k] * beta[k] * beta[k]
            df += self.allowed[j, k]
        if not self.probit[j]:
            variance = squares / stream.chi_square(df)
            if variance <= self.max_variance:
                self.variances[j] = variance

        cdef double relax = self.relax[j]
        cdef double noise = sqrt(self.variances[j] * (1 - relax * relax))
        fill_normal(stream.raw, &self.random[0], size)
        if by_coordinate:
            for k in range(size):
                if self.allowed[j, k]:
                    curvature = gram[k, k] + precision[k]
                    step = ((1 + relax) * (gradient[k] - precision[k] * beta[k]) / curvature
                            + noise * self.random[k] / sqrt(curvature))
                    beta[k] += step
                    axpy(<int>size, -step, &gram[k, 0], gradient)
            return
        # The directions are conjugate for gram + jitter, so the jitter is taken off P, and
        # no step changes the gradient along another direction.
        w = self.directions(gram, j, size)
        for k in range(size):
            gradient[k] -= self.jitter * beta[k]
            precision[k] -= self.jitter
        for k in range(size):
            if self.allowed[j, k] and w[k * d + k]:
                direction_sums(w + k * d, gradient, precision, beta, k + 1, sums)
                curvature = 1 + sums[1]
                if curvature > 0:
                    step = ((1 + relax) * (sums[0] - sums[2]) / curvature
                            + noise * self.random[k] / sqrt(curvature))
                    axpy(<int>k + 1, step, w + k * d, beta)
