"""Local ensemble analyses: search, taper, transform and update, a tile of columns at a time.

A site is the values of one column that share a taper. It takes the solver that local/choose.h finds
cheapest: Krylov (local/krylov.h) or the direct one (local/direct.h). What Krylov cannot solve goes
to the direct solver, and what that cannot goes to LAPACK (local/stable.pxi).

The symbols and equation numbers are those of hpcda/analysis/reference.py, which has each filter in
a few lines of NumPy. The kernels compute the same analyses, and are tested against it.
"""

cimport cython
from libc.math cimport INFINITY, asin, exp, fabs, fmax, hypot, isfinite, isnan, rint, sqrt
from libc.stdint cimport INT64_MAX, int64_t
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memcpy, memmove, memset
from scipy.linalg.cython_blas cimport dgemm
from scipy.linalg.cython_lapack cimport dgees, dgesv, dgesvd, dtrsyl

import numpy as np

include "local/api.pxi"
include "local/members.pxi"
include "local/index.pxi"
include "local/reach.pxi"
include "local/stable.pxi"
include "local/site.pxi"
include "local/mixture.pxi"
include "local/fit.pxi"
include "local/serial.pxi"

# The top of the range of Krylov's quadrature rules.
LARGEST_EIGENVALUE = KRYLOV_TRACE

# What ``Analyser.solver`` may be, in the order of local/api.h.
SOLVERS = ("cheapest", "krylov", "members", "observations", "lapack")


cdef Rule as_rule(const double[:, ::1] nodes):
    return Rule(nodes.shape[1], 0, KRYLOV_TRACE, &nodes[0, 0], &nodes[1, 0], NULL)


@cython.final
cdef class Analyser:
    cdef Solvers solvers
    cdef Tile tile
    cdef Reach reach
    cdef SiteSolver alone
    cdef int members, stride
    cdef public int solver
    cdef int64_t[5] taken  # sites by the solver that finished them
    cdef object rules
    cdef Buffer vectors, packed, work
    # One call's arguments and results.
    cdef Mixing mixing
    cdef bint mixes, inflate_everywhere, whole
    cdef double[:, :, ::1] values
    cdef const double[:, ::1] rows
    cdef double inflation
    cdef int64_t fallbacks, sites, pairs

    def __init__(
        self, int method, int members, bint mixes, bint exact_gain, rule, check, Rules rules,
        Reach reach, double overlap, int isa,
    ):
        self.members, self.stride, self.mixes = members, padded(members), mixes
        self.alone = SiteSolver(method, members, mixes, exact_gain and method == PI, rules, isa)
        self.alone.site.overlap = overlap
        self.solvers, self.reach = solvers_for(isa), reach
        self.rules = (rule, check)
        self.tile.rule, self.tile.check = as_rule(rule), as_rule(check)
        self.tile.problem = self.alone.site.problem
        if not reserve(&self.vectors, 3 * (TILE + CHUNK) * self.stride):
            raise MemoryError
        self.tile.Xf = self.vectors.data
        self.tile.Xa = self.tile.Xf + TILE * self.stride
        self.tile.pull = self.tile.Xf + 2 * TILE * self.stride if mixes else NULL

    @property
    def flops(self):
        return self.tile.flops + self.alone.site.flops

    def promise_share(self, double share):
        self.alone.site.proportional, self.alone.site.share = True, share

    @property
    def solvers_taken(self):
        return {name: self.taken[k] for k, name in enumerate(SOLVERS) if k}

    def __dealloc__(self):
        free(self.vectors.block)
        free(self.packed.block)
        free(self.work.block)

    def update(
        self, double[:, :, ::1] values, sites, Index index, const double[:, ::1] rows,
        double inflation, bint inflate_everywhere, Mixing mixing,
    ):
        cdef const int64_t[:, ::1] tiles = sites.tiles
        cdef const double[:, ::1] position = sites.position, levels = sites.levels
        cdef const int64_t[::1] subdomain = sites.subdomain, classes = sites.classes
        cdef const int64_t[::1] order = sites.order, bounds = sites.bounds
        self.start(values, index, rows, inflation, inflate_everywhere, mixing)
        self.whole = sites.whole
        cdef Failure failure = FINE
        cdef Py_ssize_t t, site
        cdef Nearby local
        with nogil:
            for t in range(tiles.shape[0]):
                failure = self.reach.search(&tiles[t, 0], position, subdomain)
                for site in range(bounds.shape[0] - 1):
                    if failure:
                        break
                    local = self.reach.at_site(
                        &tiles[t, 0], levels, site, classes[site], &rows[0, 0], rows.shape[1]
                    )
                    failure = self.analyse(
                        &tiles[t, 0], &order[bounds[site]], bounds[site + 1] - bounds[site], local
                    )
                if failure:
                    break
        return self.finish(failure)

    cdef start(
        self, double[:, :, ::1] values, Index index, const double[:, ::1] rows, double inflation,
        bint inflate_everywhere, Mixing mixing,
    ):
        self.values, self.rows, self.mixing = values, rows, mixing
        self.inflation, self.inflate_everywhere = inflation, inflate_everywhere
        self.tile.problem.width = rows.shape[1]
        self.fallbacks = self.sites = self.pairs = 0
        self.tile.flops = self.alone.site.flops = 0
        memset(self.taken, 0, sizeof(self.taken))
        self.reach.use(index)
        self.alone.use(rows)

    cdef finish(self, Failure failure):
        self.values = self.rows = None
        raise_for(failure)
        return self.fallbacks, self.sites, self.pairs

    cdef Failure analyse(
        self, const int64_t* columns, const int64_t* group, int size, Nearby near
    ) noexcept nogil:
        """Update the values ``group`` of the tile's columns: one site in each."""
        cdef double[16] local, informed
        cdef int[16] done  # how many of the lane's values are finished
        cdef bint[16] quick
        cdef int lane, r, values = ALL_VALUES if self.whole else size
        cdef bint any_quick = False
        self.alone.tally(&near, local, informed)
        for lane in range(TILE):
            done[lane], quick[lane] = size, False
            if columns[lane] < 0 or not self.wet(columns[lane], group, size):
                continue
            self.sites += local[lane] > 0
            self.pairs += <int64_t>local[lane]
            if local[lane] > 0 and (informed[lane] != 0 or self.mixes):
                done[lane] = 0
                quick[lane] = self.alone.takes_krylov(
                    &near, lane, <int>local[lane], informed[lane], self.ratio(columns[lane]),
                    values, self.solver,
                )
                any_quick |= quick[lane]
            elif self.inflation != 1 and (local[lane] > 0 or self.inflate_everywhere):
                for r in range(size):
                    inflate(self.members, &self.values[columns[lane], group[r], 0], self.inflation)
        if any_quick:
            if not (
                reserve(&self.packed, (near.count + 4) * self.rows.shape[1])
                and reserve(&self.work, tile_work(self.stride, near.count))
            ):
                return NO_MEMORY
            self.pack(near.which, near.taper, near.count)
            for r in range(size):
                self.by_krylov(columns, group[r], quick, done)

        cdef Failure failure
        for lane in range(TILE):
            self.taken[<int>KRYLOV] += quick[lane]
            if done[lane] < size:
                failure = self.alone.prepare(
                    &near, lane, self.ratio(columns[lane]), values, self.solver
                )
                if failure:
                    return failure
                self.fallbacks += self.alone.fell_back
                self.taken[self.alone.solver_taken()] += 1
                while done[lane] < size:
                    r = min(size - done[lane], CHUNK)
                    self.by_site(columns[lane], group + done[lane], r)
                    done[lane] += r
        return FINE

    cdef inline double ratio(self, int64_t column) noexcept nogil:
        """The column's γ over the one that the rows carry."""
        return self.mixing.gamma_at(column) / self.mixing.gamma if self.mixes else 1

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
        memset(tile.Xf, 0, self.stride * TILE * 8)
        for lane in range(TILE):
            tried[lane] = quick[lane] and self.load(
                columns[lane], row, &mean[lane], tile.Xf + lane, TILE
            )
            tile.solved[lane] = tried[lane]
        self.solvers.solve(tile)
        for lane in range(TILE):
            if tile.solved[lane]:
                self.store(
                    columns[lane], row, mean[lane] + tile.increment[lane], tile.Xf + lane,
                    tile.Xa + lane, tile.pull + lane, TILE,
                )
            elif tried[lane]:
                quick[lane] = False
            done[lane] += quick[lane]

    cdef void by_site(self, int64_t column, const int64_t* group, int size) noexcept nogil:
        """Up to CHUNK values of the site that was prepared last."""
        cdef int r, n = self.stride
        cdef double[32] mean, increment
        cdef bint[32] present
        cdef double* Xf = self.vectors.data + 3 * TILE * n
        cdef double* Xa = Xf + CHUNK * n
        cdef double* pull = Xa + CHUNK * n
        for r in range(size):
            present[r] = self.load(column, group[r], &mean[r], Xf + r * n, 1)
        self.alone.analyse(size, Xf, Xa, increment, pull)
        for r in range(size):
            if present[r]:
                self.store(
                    column, group[r], mean[r] + increment[r], Xf + r * n, Xa + r * n, pull + r * n, 1
                )

    cdef inline bint load(
        self, int64_t column, int64_t row, double* mean, double* Xf, int step
    ) noexcept nogil:
        """The mean and the inflated anomalies of one value; False if it is masked."""
        cdef const double* members = &self.values[column, row, 0]
        cdef double middle = average(self.members, members), factor = self.inflation
        cdef int i
        if self.mixes:
            factor *= self.mixing.gamma_at(column)
        if not isfinite(middle):
            return False
        for i in range(self.members):
            Xf[i * step] = factor * (members[i] - middle)
        mean[0] = middle
        return True

    cdef inline void store(
        self, int64_t column, int64_t row, double mean, const double* Xf, const double* Xa,
        const double* pull, int step,
    ) noexcept nogil:
        cdef double* members = &self.values[column, row, 0]
        cdef int i
        if self.mixes:
            self.mixing.update(column, members, mean, Xf, Xa, pull, step)
        else:
            for i in range(self.members):
                members[i] = mean + Xa[i * step]


include "local/stride.pxi"
