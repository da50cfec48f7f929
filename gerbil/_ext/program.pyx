"""Runs a formula's `Program` on a batch of rows."""

import numpy as np

from libc.math cimport NAN, exp, floor, isnan, log, pow, sin

cdef enum:
    # As in plan/analysis/program.py
    INPUT, CONSTANT, TABLE, LOG, EXP, FLOOR, SINE
    ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, MAXIMUM, LESS, EQUAL, FILL, KEEP, N_OPS


cdef class Interpreter:
    """Reads `values[input, slot]`, for at most `room` slots at a time."""

    def __init__(self, program, double[:, ::1] values not None, Py_ssize_t room):
        self.steps, self.constants, self.outputs = program.steps, program.constants, program.outputs
        self.points, self.heights = program.points, program.heights
        self.table_starts, self.values = program.table_starts, values
        self.check(program)
        self.registers = np.zeros((len(program.steps), room))
        for i in np.flatnonzero(program.steps[:, 0] == CONSTANT):
            self.registers.base[i] = program.constants[i]

    def check(self, program):
        starts, count = program.table_starts, len(program.steps)
        op, a, b = program.steps.T
        limit_a = np.where(op == INPUT, self.values.shape[0], np.arange(count) + (op == CONSTANT))
        limit_b = np.select([op == TABLE, op >= ADD], [len(starts) - 1, np.arange(count)], 1)
        if not (program.steps.min(initial=0) >= 0 and (op < N_OPS).all() and (a < limit_a).all()
                and (b < limit_b).all() and len(program.constants) == count
                and ((program.outputs >= 0) & (program.outputs < count)).all()
                and len(starts) and starts[0] == 0 and (np.diff(starts) > 1).all()
                and starts[len(starts) - 1] == len(program.points) == len(program.heights)):
            raise ValueError("the program points outside its registers or tables")

    def evaluate(self):
        """The outputs in the first `room` slots."""
        cdef const Py_ssize_t[::1] slots = np.arange(
            min(self.values.shape[1], self.registers.shape[1]), dtype=np.intp
        )
        self.run(&slots[0], slots.shape[0], -1, NULL)
        return self.registers.base[np.asarray(self.outputs), :slots.shape[0]]

    cdef void run(self, const Py_ssize_t *slots, Py_ssize_t count, Py_ssize_t changed,
                  const double *trial) noexcept nogil:
        """With `trial` in place of the input `changed`."""
        cdef Py_ssize_t step, op, i, first, size
        cdef const double *a
        cdef double *out
        for step in range(self.steps.shape[0]):
            op, out = self.steps[step, 0], &self.registers[step, 0]
            if op == INPUT:
                a = &self.values[self.steps[step, 1], 0]
                for i in range(count):
                    out[i] = trial[i] if self.steps[step, 1] == changed else a[slots[i]]
            elif op == TABLE:
                a = &self.registers[self.steps[step, 1], 0]
                first = self.table_starts[self.steps[step, 2]]
                size = self.table_starts[self.steps[step, 2] + 1] - first
                for i in range(count):
                    out[i] = interpolate(&self.points[first], &self.heights[first], size, a[i])
            elif op != CONSTANT:
                apply(op, &self.registers[self.steps[step, 1], 0],
                      &self.registers[self.steps[step, 2], 0], out, count)


cdef void apply(Py_ssize_t op, const double *a, const double *b, double *out,
                Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    if op == ADD:
        for i in range(count):
            out[i] = a[i] + b[i]
    elif op == SUBTRACT:
        for i in range(count):
            out[i] = a[i] - b[i]
    elif op == MULTIPLY:
        for i in range(count):
            out[i] = a[i] * b[i]
    else:
        for i in range(count):
            out[i] = rarer(op, a[i], b[i])


cdef inline double rarer(Py_ssize_t op, double a, double b) noexcept nogil:
    if op == LOG:
        return log(a)
    if op == EXP:
        return exp(a)
    if op == FLOOR:
        return floor(a)
    if op == SINE:
        return sin(a)
    if op == DIVIDE:
        return a / b
    if op == POWER:
        return pow(a, b)
    if op == FILL:
        return b if isnan(a) else a
    if op == KEEP:
        return a if b != 0 else NAN
    if isnan(a) or isnan(b):
        return NAN
    return max(a, b) if op == MAXIMUM else <double>(a < b if op == LESS else a == b)
