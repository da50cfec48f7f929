# Column-major BLAS on buffers that are float when `single` and double otherwise.
# Callers check once, when they are built, that their sizes fit a C int.

from scipy.linalg.cython_blas cimport (
    daxpy, ddot, dgemm, dgemv, drot, dsyr, dsyrk, dtrmm, saxpy, sgemm, sgemv, ssyrk, strmm
)


cdef inline void *address(array) except NULL:
    """The start of a contiguous array, which the caller must keep alive."""
    cdef unsigned char[::1] raw = array.reshape(-1).view("u1")
    return &raw[0]


cdef inline void *at(bint single, const void *buffer, Py_ssize_t index) noexcept nogil:
    return <char *>buffer + index * (4 if single else 8)


cdef inline double load(bint single, const void *buffer, Py_ssize_t index) noexcept nogil:
    if single:
        return (<const float *>buffer)[index]
    return (<const double *>buffer)[index]


cdef inline void store(bint single, void *buffer, Py_ssize_t index, double value) noexcept nogil:
    if single:
        (<float *>buffer)[index] = <float>value
    else:
        (<double *>buffer)[index] = value


cdef inline void gemm(bint single, char trans_a, char trans_b, int m, int n, int k,
                      const void *a, int lda, const void *b, int ldb,
                      double keep, void *c, int ldc) noexcept nogil:
    """c = keep c + op(a) op(b)"""
    cdef float one_f = 1, keep_f = <float>keep
    cdef double one = 1
    if single:
        sgemm(&trans_a, &trans_b, &m, &n, &k, &one_f, <float *>a, &lda, <float *>b, &ldb,
              &keep_f, <float *>c, &ldc)
    else:
        dgemm(&trans_a, &trans_b, &m, &n, &k, &one, <double *>a, &lda, <double *>b, &ldb,
              &keep, <double *>c, &ldc)


cdef inline void gemv(bint single, char trans, int m, int n, const void *a, int lda,
                      const void *x, double keep, void *y) noexcept nogil:
    """y = keep y + op(a) x, for an m by n matrix a"""
    cdef float one_f = 1, keep_f = <float>keep
    cdef double one = 1
    cdef int step = 1
    if single:
        sgemv(&trans, &m, &n, &one_f, <float *>a, &lda, <float *>x, &step, &keep_f, <float *>y,
              &step)
    else:
        dgemv(&trans, &m, &n, &one, <double *>a, &lda, <double *>x, &step, &keep, <double *>y,
              &step)


cdef inline void trmm(bint single, int m, int n, const void *a, int lda,
                      void *b, int ldb) noexcept nogil:
    """b = b a, for the lower triangle of a"""
    cdef float one_f = 1
    cdef double one = 1
    if single:
        strmm(b"R", b"L", b"N", b"N", &m, &n, &one_f, <float *>a, &lda, <float *>b, &ldb)
    else:
        dtrmm(b"R", b"L", b"N", b"N", &m, &n, &one, <double *>a, &lda, <double *>b, &ldb)


cdef inline void syrk(bint single, int n, int k, const void *a, int lda,
                      double keep, void *c, int ldc) noexcept nogil:
    """The upper triangle of c = keep c + a'a"""
    cdef float one_f = 1, keep_f = <float>keep
    cdef double one = 1
    if single:
        ssyrk(b"U", b"T", &n, &k, &one_f, <float *>a, &lda, &keep_f, <float *>c, &ldc)
    else:
        dsyrk(b"U", b"T", &n, &k, &one, <double *>a, &lda, &keep, <double *>c, &ldc)


cdef inline void syr(int n, double alpha, const double *x, double *a, int lda) noexcept nogil:
    """The upper triangle of a += alpha x x'"""
    cdef int step = 1
    dsyr(b"U", &n, &alpha, <double *>x, &step, a, &lda)


cdef inline void axpy(int n, double alpha, const double *x, double *y) noexcept nogil:
    cdef int step = 1
    daxpy(&n, &alpha, <double *>x, &step, y, &step)


cdef inline void add_multiple(bint single, int n, double alpha, const void *x,
                              void *y) noexcept nogil:
    """y += alpha x"""
    cdef float alpha_f = <float>alpha
    cdef int step = 1
    if single:
        saxpy(&n, &alpha_f, <float *>x, &step, <float *>y, &step)
    else:
        daxpy(&n, &alpha, <double *>x, &step, <double *>y, &step)


cdef inline double dot(int n, const double *x, const double *y) noexcept nogil:
    cdef int step = 1
    return ddot(&n, <double *>x, &step, <double *>y, &step)


cdef inline void rotate(int n, double *x, double *y, double c, double s) noexcept nogil:
    """x, y = c x + s y, c y - s x"""
    cdef int step = 1
    drot(&n, x, &step, y, &step, &c, &s)
