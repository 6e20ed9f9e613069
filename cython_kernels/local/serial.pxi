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
    cdef double[::1] levels, vertical_radii, horizontal, taper, x

    def __init__(self, Index index, int members, across, upward, double chord, int isa):
        self.index, self.members, self.solvers = index, members, solvers_for(isa)
        self.across, self.upward = as_taper(across), as_taper(upward)
        self.across.sphere, self.across.period = index.sphere, index.period
        self.chord = chord * (1 + 1e-9)
        self.found = np.zeros(index.count + TILE, np.int64)
        self.levels, self.vertical_radii, self.horizontal, self.taper = np.zeros(
            (4, index.count + TILE)
        )
        self.x = np.zeros(members)

    def condition(self, double[:, ::1] rows):
        cdef Py_ssize_t j, k
        cdef double* later
        with nogil:
            for j in range(self.index.count):
                rows[j, 1] = dot(self.members, &rows[j, HEAD], &rows[j, HEAD])
                self.search(&self.index.position[j, 0], j + 1, j)
                self.at_level(self.index.level[j], -1)
                for k in range(self.count):
                    if not self.index.updates[j] & self.index.updates[self.found[k]]:
                        continue
                    later = &rows[self.found[k], 0]
                    later[0] -= absorb(self.members, &rows[j, 0], self.taper[k], later + HEAD)

    def update(
        self, double[:, :, ::1] values, const double[:, ::1] position, const double[:, :] levels,
        const double[:, ::1] rows, double inflation, bint inflate_everywhere,
        const int64_t[::1] classes=None,
    ):
        cdef Py_ssize_t column, row, k
        cdef int i, n = self.members
        cdef double* members
        cdef double* x = &self.x[0]
        cdef double mean
        cdef bint reached = False, classed = classes is not None
        cdef bint differ = classed or self.upward.radius < INFINITY or self.index.has_vertical_radii
        with nogil:
            for column in range(values.shape[0]):
                self.search(&position[column, 0], 0, -1)
                for row in range(values.shape[1]):
                    if row == 0 or differ:
                        reached = self.at_level(levels[column, row], classes[row] if classed else -1)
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

    cdef void search(self, const double* point, int64_t first, int64_t source) noexcept nogil:
        """Find the observations from ``first`` on that are near ``point``.

        The radii are those of the observation that acts: ``source``, or each one found if it is −1.
        """
        cdef double[48] positions
        cdef double[16] radii
        cdef int64_t* found = &self.found[0]
        cdef double chord = self.chord
        if source >= 0 and self.index.radius[source] > 0:
            chord = self.index.radius[source] * (1 + 1e-9)
        cdef Py_ssize_t k, acting, tile, near = around(self.index, point, chord, source < 0, found)
        cdef int lane, axis
        self.count = 0
        for k in range(near):
            found[self.count] = found[k]
            self.count += found[k] >= first
        for tile in range((self.count + TILE - 1) // TILE):
            for lane in range(TILE):
                k = found[min(tile * TILE + lane, self.count - 1)]
                self.levels[tile * TILE + lane] = self.index.level[k]
                acting = k if source < 0 else source
                self.vertical_radii[tile * TILE + lane] = self.index.vertical_radius[acting]
                radii[lane] = self.index.radius[acting]
                for axis in range(3):
                    positions[axis * TILE + lane] = self.index.position[k, axis]
            self.solvers.horizontal(
                &self.across, radii, True, positions, point, &self.horizontal[tile * TILE]
            )

    cdef bint at_level(self, double level, int64_t row_class) noexcept nogil:
        """Complete the tapers of those found; whether any is above zero."""
        cdef Py_ssize_t tile, k
        cdef bint reached = False
        for tile in range((self.count + TILE - 1) // TILE):
            k = tile * TILE
            self.solvers.vertical(
                &self.upward, &self.vertical_radii[k], True, &self.levels[k], level,
                &self.horizontal[k], &self.taper[k],
            )
        for k in range(self.count):
            if not may_update(self.index.updates[self.found[k]], row_class):
                self.taper[k] = 0
            reached |= self.taper[k] > 0
        return reached
