"""Local ensemble analyses: search, taper, transform and update, a tile of columns at a time.

A site is the values of one column that share a taper. It takes the first solver that holds:
Krylov (local/krylov.h) if it has few values, else an iteration for the whole root
(local/roots.h), else LAPACK (local/stable.pxi). That choice rests on the site alone.
"""

cimport cython
from libc.math cimport INFINITY, asin, exp, fabs, hypot, isfinite, rint, sqrt
from libc.stdint cimport INT64_MAX, int64_t
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dgemm
from scipy.linalg.cython_lapack cimport dgees, dgesv, dgesvd, dpotrf, dtrsyl

import numpy as np

include "local/api.pxi"
include "local/members.pxi"
include "local/index.pxi"
include "local/stable.pxi"
include "local/column.pxi"
include "local/mixture.pxi"
include "local/fit.pxi"
include "local/serial.pxi"

cdef enum:
    CHUNK = 32  # values multiplied by a column's matrices at once

# The top of the range of the quadrature rules.
LARGEST_EIGENVALUE = 1e5
cdef double KRYLOV_TRACE = LARGEST_EIGENVALUE


cdef Rule as_rule(const double[:, ::1] nodes):
    return Rule(nodes.shape[1], &nodes[0, 0], &nodes[1, 0])


@cython.final
cdef class Analyser:
    cdef Solvers solvers
    cdef Tile tile
    cdef Taper across, upward
    cdef Column column
    cdef double chord
    cdef bint disjoint
    cdef int members, stride, most_rows
    cdef object rules
    cdef Buffer vectors, found, horizontal, taper, which, packed, work
    # One call's arguments and results.
    cdef Index index
    cdef Mixing mixing
    cdef bint mixes, inflate_everywhere
    cdef double[:, :, ::1] values
    cdef const double[:, ::1] rows
    cdef double inflation, factor
    cdef int64_t fallbacks, sites, pairs

    def __init__(
        self, int method, int members, bint mixes, rule, check, across, upward, double chord,
        bint disjoint, int most_rows, int isa,
    ):
        self.members, self.stride, self.mixes = members, padded(members), mixes
        self.solvers, self.column = solvers_for(isa), Column(method, members, mixes, isa)
        self.across.shape, self.across.radius = across
        self.upward.shape, self.upward.radius = upward
        self.chord, self.disjoint, self.most_rows = chord * (1 + 1e-9), disjoint, most_rows
        self.rules = (rule, check)
        self.tile.rule, self.tile.check = as_rule(rule), as_rule(check)
        self.tile.problem = self.column.problem
        if not reserve(&self.vectors, 3 * (TILE + CHUNK) * self.stride):
            raise MemoryError
        self.tile.x = self.vectors.data
        self.tile.analysis = self.tile.x + TILE * self.stride
        self.tile.pull = self.tile.x + 2 * TILE * self.stride if mixes else NULL

    @property
    def flops(self):
        return self.tile.flops + self.column.matrices.flops

    def __dealloc__(self):
        free(self.vectors.block)
        free(self.found.block)
        free(self.horizontal.block)
        free(self.taper.block)
        free(self.which.block)
        free(self.packed.block)
        free(self.work.block)

    def update(
        self, double[:, :, ::1] values, const int64_t[:, ::1] tiles, const double[:, ::1] position,
        const int64_t[::1] subdomain, const int64_t[::1] order, const int64_t[::1] bounds,
        const double[:, ::1] levels, Index index, const double[:, ::1] rows, double inflation,
        bint inflate_everywhere, Mixing mixing,
    ):
        self.values, self.index, self.rows, self.mixing = values, index, rows, mixing
        self.inflation, self.inflate_everywhere = inflation, inflate_everywhere
        self.factor = inflation * mixing.gamma if self.mixes else inflation
        self.across.sphere, self.across.period = index.sphere, index.period
        self.tile.problem.width = rows.shape[1]
        self.fallbacks = self.sites = self.pairs = 0
        self.tile.flops = self.column.matrices.flops = 0
        cdef Failure failure = FINE if reserve(&self.found, index.count + 1) else NO_MEMORY
        cdef Py_ssize_t t, g, count
        cdef double[16] level
        cdef int lane
        with nogil:
            for t in range(tiles.shape[0]):
                count = 0 if failure else self.search(&tiles[t, 0], position, subdomain)
                if count < 0:
                    failure = NO_MEMORY
                for g in range(bounds.shape[0] - 1):
                    if failure:
                        break
                    for lane in range(TILE):
                        level[lane] = levels[max(tiles[t, lane], 0) if levels.shape[0] > 1 else 0, g]
                    failure = self.analyse(
                        &tiles[t, 0], &order[bounds[g]], bounds[g + 1] - bounds[g], level, count
                    )
        self.values = self.rows = None
        raise_for(failure)
        return self.fallbacks, self.sites, self.pairs

    cdef Py_ssize_t search(
        self, const int64_t* columns, const double[:, ::1] position, const int64_t[::1] subdomain
    ) noexcept nogil:
        """List in ``found`` the observations that reach the tile, with their horizontal tapers."""
        cdef double[48] points
        cdef int64_t[16] homes
        cdef Node box
        cdef int lane, axis
        cdef int64_t column
        empty(&box)
        for lane in range(TILE):
            column = columns[lane] if columns[lane] >= 0 else columns[0]
            enclose(&box, &position[column, 0], &position[column, 0])
            homes[lane] = subdomain[column]
            for axis in range(3):
                points[axis * TILE + lane] = position[column, axis]
        cdef int64_t* found = <int64_t*>self.found.data
        cdef Py_ssize_t j, kept = 0
        cdef Py_ssize_t count = self.index.search(
            &box, self.chord, &homes[0] if self.disjoint else NULL, found, 1, 0
        )
        if not (
            reserve(&self.horizontal, count * TILE)
            and reserve(&self.taper, count * TILE)
            and reserve(&self.which, count)
            and reserve(&self.packed, (count + 4) * self.rows.shape[1])
            and reserve(&self.work, tile_work(self.stride, count))
        ):
            return -1
        cdef double* taper
        for j in range(count):
            taper = self.horizontal.data + kept * TILE
            self.solvers.horizontal(&self.across, points, &self.index.position[found[j], 0], taper)
            if self.disjoint:
                for lane in range(TILE):
                    if homes[lane] != self.index.subdomain[found[j]]:
                        taper[lane] = 0
            found[kept] = found[j]
            kept += reaches(taper)
        return kept

    cdef Failure analyse(
        self, const int64_t* columns, const int64_t* group, int size, const double* level,
        Py_ssize_t count,
    ) noexcept nogil:
        """Update the values ``group`` of the tile's columns, which share the ``level``."""
        cdef int64_t* which = <int64_t*>self.found.data
        cdef double* taper = self.horizontal.data
        cdef Py_ssize_t j, kept = 0
        if self.upward.radius < INFINITY:
            for j in range(count):
                self.solvers.vertical(
                    &self.upward, level, self.index.level[which[j]], taper + j * TILE,
                    self.taper.data + kept * TILE,
                )
                (<int64_t*>self.which.data)[kept] = which[j]
                kept += reaches(self.taper.data + kept * TILE)
            which, taper, count = <int64_t*>self.which.data, self.taper.data, kept

        cdef double[16] local, informed, correlated
        cdef int[16] done  # how many of the lane's values are finished
        cdef bint[16] quick
        cdef int lane, r
        cdef bint any_quick = False
        cdef double norm, scale
        for lane in range(TILE):
            local[lane] = informed[lane] = correlated[lane] = 0
        for j in range(count):
            norm, scale = self.rows[which[j], 1], self.index.scale[which[j]]
            for lane in range(TILE):
                local[lane] += 1.0 if taper[j * TILE + lane] > 0 else 0.0
                informed[lane] += taper[j * TILE + lane] * norm
                correlated[lane] += taper[j * TILE + lane] * scale
        for lane in range(TILE):
            done[lane], quick[lane] = size, False
            if columns[lane] < 0 or not self.wet(columns[lane], group, size):
                continue
            self.sites += local[lane] > 0
            self.pairs += <int64_t>local[lane]
            if local[lane] > 0 and (informed[lane] != 0 or self.mixes):
                done[lane] = 0
                quick[lane] = (
                    size <= self.most_rows and correlated[lane] == 0
                    and informed[lane] <= KRYLOV_TRACE
                )
                any_quick |= quick[lane]
            elif self.inflation != 1 and (local[lane] > 0 or self.inflate_everywhere):
                for r in range(size):
                    inflate(self.members, &self.values[columns[lane], group[r], 0], self.inflation)
        if any_quick:
            self.pack(which, taper, count)
            for r in range(size):
                self.by_krylov(columns, group[r], quick, done)

        cdef Failure failure
        for lane in range(TILE):
            if done[lane] < size:
                failure = self.column.solve(
                    self.index, &self.rows[0, 0], self.rows.shape[1], which, count, taper + lane
                )
                if failure:
                    return failure
                self.fallbacks += self.column.fell_back
                while done[lane] < size:
                    r = min(size - done[lane], CHUNK)
                    self.by_matrices(columns[lane], group + done[lane], r)
                    done[lane] += r
        return FINE

    cdef bint wet(self, int64_t column, const int64_t* group, int size) noexcept nogil:
        cdef int r
        for r in range(size):
            if isfinite(self.values[column, group[r], 0]):
                return True
        return False

    cdef void pack(self, const int64_t* which, double* taper, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t j, width = self.rows.shape[1]
        for j in range(count):
            memcpy(self.packed.data + j * width, &self.rows[which[j], 0], width * 8)
        memset(self.packed.data + count * width, 0, 3 * width * 8)
        self.tile.problem.rows, self.tile.problem.count = self.packed.data, count
        self.tile.taper, self.tile.work = taper, self.work.data
        self.solvers.begin(&self.tile)

    cdef void by_krylov(
        self, const int64_t* columns, int64_t row, bint* quick, int* done
    ) noexcept nogil:
        """One value in each quick lane. A lane that does not converge stops being quick."""
        cdef double[16] mean
        cdef bint[16] tried
        cdef Tile* tile = &self.tile
        cdef int lane
        memset(tile.x, 0, self.stride * TILE * 8)
        for lane in range(TILE):
            tried[lane] = quick[lane] and self.load(
                columns[lane], row, &mean[lane], tile.x + lane, TILE
            )
            tile.solved[lane] = tried[lane]
        self.solvers.solve(tile)
        for lane in range(TILE):
            if tile.solved[lane]:
                self.store(
                    columns[lane], row, mean[lane] + tile.increment[lane], tile.x + lane,
                    tile.analysis + lane, tile.pull + lane, TILE,
                )
            elif tried[lane]:
                quick[lane] = False
            done[lane] += quick[lane]

    cdef void by_matrices(self, int64_t column, const int64_t* group, int size) noexcept nogil:
        cdef int r, n = self.stride
        cdef double[32] mean
        cdef bint[32] present
        cdef Matrices* matrices = &self.column.matrices
        cdef double* x = self.vectors.data + 3 * TILE * n
        cdef double* analysis = x + CHUNK * n
        cdef double* pull = analysis + CHUNK * n
        for r in range(size):
            present[r] = self.load(column, group[r], &mean[r], x + r * n, 1)
        self.solvers.apply(size, n, x, matrices.transform, analysis)
        matrices.flops += 2.0 * size * n * n
        if self.mixes:
            self.solvers.apply(size, n, x, matrices.pull, pull)
        for r in range(size):
            if present[r]:
                self.store(
                    column, group[r], mean[r] + dot(n, x + r * n, matrices.mean), x + r * n,
                    analysis + r * n, pull + r * n, 1,
                )

    cdef inline bint load(
        self, int64_t column, int64_t row, double* mean, double* x, int step
    ) noexcept nogil:
        """The mean and the inflated anomalies of one value; False if it is masked."""
        cdef const double* members = &self.values[column, row, 0]
        cdef double middle = average(self.members, members), factor = self.factor
        cdef int i
        if not isfinite(middle):
            return False
        for i in range(self.members):
            x[i * step] = factor * (members[i] - middle)
        mean[0] = middle
        return True

    cdef inline void store(
        self, int64_t column, int64_t row, double mean, const double* x, const double* analysis,
        const double* pull, int step,
    ) noexcept nogil:
        cdef double* members = &self.values[column, row, 0]
        cdef int i
        if self.mixes:
            self.mixing.update(column, members, mean, x, analysis, pull, step)
        else:
            for i in range(self.members):
                members[i] = mean + analysis[i * step]


cdef inline bint reaches(const double* taper) noexcept nogil:
    cdef int lane
    for lane in range(TILE):
        if taper[lane] > 0:
            return True
    return False


include "local/sums.pxi"
