# One column's transform as matrices, from a list of observations and their tapers.

@cython.final
cdef class Column:
    cdef Solvers solvers
    cdef Problem problem
    cdef Matrices matrices
    cdef Buffer storage, rows, which, scratch
    cdef bint fell_back

    def __init__(self, int method, int members, bint mixes, bint exact_gain, int isa):
        cdef int stride = padded(members), size = stride * stride
        self.solvers = solvers_for(isa)
        self.problem = Problem(method, members, stride, 0, exact_gain, 0, NULL)
        if not reserve(&self.storage, (3 + MATRIX_WORK) * size):
            raise MemoryError
        self.matrices.W = self.storage.data
        self.matrices.w = self.storage.data + size
        self.matrices.GY = self.storage.data + 2 * size if mixes else NULL
        self.matrices.work = self.storage.data + 3 * size

    def __dealloc__(self):
        free(self.storage.block)
        free(self.rows.block)
        free(self.which.block)
        free(self.scratch.block)

    cdef Failure solve(
        self, Index index, const double* rows, int width, const int64_t* which, Py_ssize_t count,
        const double* taper, double ratio,
    ) noexcept nogil:
        """``taper`` holds a value every TILE doubles, or is NULL for none.

        ``ratio`` multiplies Y and not S: it is the mixture's γ over the one that the rows carry.
        """
        if not (reserve(&self.rows, count * width) and reserve(&self.which, count)):
            return NO_MEMORY
        cdef int64_t* kept = <int64_t*>self.which.data
        cdef double* row
        cdef const double* source
        cdef double root
        cdef Py_ssize_t j, p = 0
        cdef int m
        cdef bint correlated = False
        cdef Failure failure
        for j in range(count):
            if taper == NULL or taper[j * TILE] > 0:
                root = 1 if taper == NULL else sqrt(taper[j * TILE])
                row, source = self.rows.data + p * width, rows + which[j] * width
                for m in range(width):
                    row[m] = root * source[m]
                row[1] *= root
                if ratio != 1:
                    rescale(row, self.problem.stride, width, ratio)
                correlated |= index.scale[which[j]] > 0
                kept[p] = which[j]
                p += 1
        if correlated:
            failure = index.correlate(kept, p, self.rows.data, width, True, &self.scratch)
            if failure:
                return failure
            for j in range(p):
                row = self.rows.data + j * width
                row[1] = dot(self.problem.stride, row + HEAD, row + HEAD)
        self.problem.rows, self.problem.width, self.problem.count = self.rows.data, width, p
        self.fell_back = False
        if self.solvers.matrices(&self.problem, &self.matrices):
            return FINE
        return stable_matrices(&self.problem, &self.matrices, &self.scratch, &self.fell_back)


cdef inline void rescale(double* row, int stride, int width, double ratio) noexcept nogil:
    cdef double* y = row + HEAD
    cdef int i
    row[1] *= ratio * ratio
    if width > HEAD + stride:
        for i in range(stride):
            y[stride + i] += (ratio - 1) * y[i]
    for i in range(stride):
        y[i] *= ratio
