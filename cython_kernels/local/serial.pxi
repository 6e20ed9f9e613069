# The serial square-root filter, on rows from observation_rows.

cdef inline double absorb(int n, const double* row, double taper, double* x) noexcept nogil:
    """Let one observation update the anomalies ``x``; returns the move of their mean."""
    cdef const double* y = row + HEAD
    cdef double total = 1 + row[1]
    cdef double gain = taper * dot(n, x, y) / total
    cdef double reduced = gain / (1 + 1 / sqrt(total))
    cdef int i
    for i in range(n):
        x[i] -= reduced * y[i]
    return gain * row[0]


@cython.final
cdef class Serial:
    cdef Solvers solvers
    cdef Taper across, upward
    cdef Index index
    cdef double chord
    cdef int members
    # The observations that reach the last point searched, in order, and their tapers.
    cdef Py_ssize_t count
    cdef int64_t[::1] found
    cdef double[::1] levels, horizontal, taper, x

    def __init__(self, Index index, int members, across, upward, double chord, int isa):
        self.index, self.members, self.solvers = index, members, solvers_for(isa)
        self.across.shape, self.across.radius = across
        self.upward.shape, self.upward.radius = upward
        self.across.sphere, self.across.period = index.sphere, index.period
        self.chord = chord * (1 + 1e-9)
        self.found = np.zeros(index.count + TILE, np.int64)
        self.levels, self.horizontal, self.taper = np.zeros((3, index.count + TILE))
        self.x = np.zeros(members)

    def condition(self, double[:, ::1] rows):
        cdef Py_ssize_t j, k
        cdef double* later
        with nogil:
            for j in range(self.index.count):
                rows[j, 1] = dot(self.members, &rows[j, HEAD], &rows[j, HEAD])
                self.search(&self.index.position[j, 0], j + 1)
                self.at_level(self.index.level[j])
                for k in range(self.count):
                    later = &rows[self.found[k], 0]
                    later[0] -= absorb(self.members, &rows[j, 0], self.taper[k], later + HEAD)

    def update(
        self, double[:, :, ::1] values, const double[:, ::1] position, const double[:, :] levels,
        const double[:, ::1] rows, double inflation, bint inflate_everywhere,
    ):
        cdef Py_ssize_t column, row, k
        cdef int i, n = self.members
        cdef double* members
        cdef double* x = &self.x[0]
        cdef double mean
        cdef bint reached = False
        with nogil:
            for column in range(values.shape[0]):
                self.search(&position[column, 0], 0)
                for row in range(values.shape[1]):
                    if row == 0 or self.upward.radius < INFINITY:
                        reached = self.at_level(levels[column, row])
                    members = &values[column, row, 0]
                    mean = average(n, members)
                    if reached and isfinite(mean):
                        for i in range(n):
                            x[i] = inflation * (members[i] - mean)
                        for k in range(self.count):
                            if self.taper[k] > 0:
                                mean += absorb(n, &rows[self.found[k], 0], self.taper[k], x)
                        for i in range(n):
                            members[i] = mean + x[i]
                    elif inflate_everywhere and inflation != 1:
                        inflate(n, members, inflation)

    cdef void search(self, const double* point, int64_t first) noexcept nogil:
        """Find the observations from ``first`` on that are near ``point``."""
        cdef double[48] positions
        cdef int64_t* found = &self.found[0]
        cdef Py_ssize_t k, tile, near = around(self.index, point, self.chord, found)
        cdef int lane, axis
        self.count = 0
        for k in range(near):
            found[self.count] = found[k]
            self.count += found[k] >= first
        for tile in range((self.count + TILE - 1) // TILE):
            for lane in range(TILE):
                k = found[min(tile * TILE + lane, self.count - 1)]
                self.levels[tile * TILE + lane] = self.index.level[k]
                for axis in range(3):
                    positions[axis * TILE + lane] = self.index.position[k, axis]
            self.solvers.horizontal(&self.across, positions, point, &self.horizontal[tile * TILE])

    cdef bint at_level(self, double level) noexcept nogil:
        """Complete the tapers of those found; whether any is above zero."""
        cdef Py_ssize_t tile, k
        cdef bint reached = False
        for tile in range((self.count + TILE - 1) // TILE):
            k = tile * TILE
            self.solvers.vertical(
                &self.upward, &self.levels[k], level, &self.horizontal[k], &self.taper[k]
            )
            reached |= reaches(&self.taper[k])
        return reached
