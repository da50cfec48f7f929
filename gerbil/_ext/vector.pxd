from libc.stdint cimport int32_t, uint64_t


cdef extern from "vector.h" nogil:
    enum:
        LANES
        MAX_ROWS

    ctypedef struct stream_t:
        uint64_t scalar[4]

    ctypedef struct column_t:
        void *z
        const void *mean
        const int32_t *code
        const void *bounds
        double sd
        double relax
        double relax_target
        int codes
        int rows

    int draw_column "CHOSEN(draw_column)" (
        const column_t *column, int single, stream_t *stream, int32_t *left
    )
    void prefetch(const void *start, Py_ssize_t bytes)
    void fill_normal "CHOSEN(fill_normal)" (stream_t *stream, float *out, Py_ssize_t n)
    void fill_exponential "CHOSEN(fill_exponential)" (stream_t *stream, float *out, Py_ssize_t n)
    void direction_sums "CHOSEN(direction_sums)" (
        const double *w, const double *a, const double *weight, const double *b, Py_ssize_t n,
        double *sums
    )


cdef extern from "strip.h" nogil:
    enum:
        STRIP_COLUMNS
        STRIP_ROWS

    ctypedef struct strip_t:
        const float *z
        const float *weights[STRIP_COLUMNS]
        float *means
        int height
        int rows
        int depth
        int count

    int vector_width()
    void strip_means "CHOSEN(strip_means)" (const strip_t *strip)
    void strip_correct "CHOSEN(strip_correct)" (
        const strip_t *strip, int k, const float *old, int first
    )
    void strip_gram "CHOSEN(strip_gram)" (
        const float *z, int height, int rows, int p, int d, float *gram
    )
