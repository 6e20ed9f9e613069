# One site at a time: by the direct solver (direct.h), or by LAPACK where that does not hold.

@cython.final
cdef class SiteSolver:
    cdef Solvers solvers
    cdef Site site
    cdef Matrices matrices
    cdef Rules rules
    cdef Buffer storage, work, rows, which, root_taper, scratch
    cdef const double* all_rows
    cdef bint fell_back, by_lapack
    cdef bint whole  # whether the last site's weights are in ``matrices``

    def __init__(self, int method, int members, bint mixes, bint exact_gain, Rules rules, int isa):
        cdef int stride = padded(members)
        cdef size_t size = <size_t>stride * stride
        self.solvers, self.rules = solvers_for(isa), rules
        self.site.problem = Problem(method, members, stride, 0, exact_gain, 0, NULL)
        self.site.mixes, self.site.rules, self.site.overlap = mixes, rules.ladder, 1
        if not reserve(&self.storage, 2 * size + (CHUNK + 2) * stride):
            raise MemoryError
        self.site.sum, self.matrices.W = self.storage.data, self.storage.data + stride
        self.matrices.w = self.matrices.W + size
        self.matrices.GY = self.matrices.w + stride if mixes else NULL

    def __dealloc__(self):
        free(self.storage.block)
        free(self.work.block)
        free(self.rows.block)
        free(self.which.block)
        free(self.root_taper.block)
        free(self.scratch.block)

    cdef inline void use(self, const double[:, ::1] rows) noexcept nogil:
        self.all_rows, self.site.problem.width = &rows[0, 0], rows.shape[1]

    cdef inline void describe(self, int values, double trace, double ratio) noexcept nogil:
        self.site.values, self.site.trace, self.site.ratio = values, trace * ratio * ratio, ratio

    cdef Failure prepare(
        self, const Nearby* near, int lane, double ratio, int values, int solver
    ) noexcept nogil:
        """Get ready to analyse ``values`` values of one lane's site.

        ``ratio`` multiplies Y and not S: it is the mixture's γ over the one that the rows carry.
        """
        if not (reserve(&self.which, near.count + 1) and reserve(&self.root_taper, near.count + 1)):
            return NO_MEMORY
        cdef Site* site = &self.site
        site.which, site.root_taper = <int64_t*>self.which.data, self.root_taper.data
        site.problem.rows = self.all_rows
        self.describe(values, self.solvers.keep(site, near, lane), ratio)
        self.fell_back = False
        if site.problem.count == 0:
            self.change_nothing()
            return FINE
        self.solvers.choose(site, solver)
        if not site.plan.lapack and not reserve(&self.work, self.solvers.site_work(site)):
            return NO_MEMORY
        site.work = self.work.data
        self.by_lapack = site.plan.lapack or not self.solvers.prepare(site)
        self.whole = self.by_lapack or site.plan.whole
        if self.by_lapack:
            return self.gather() or stable_matrices(
                &site.problem, &self.matrices, &self.scratch, &self.fell_back
            )
        if self.whole:
            self.analyse_identity()
        return FINE

    cdef inline void tally(self, const Nearby* near, double* counts, double* traces) noexcept nogil:
        self.site.problem.rows = self.all_rows
        self.solvers.tally(&self.site.problem, near, counts, traces)

    cdef inline bint takes_krylov(
        self, const Nearby* near, int lane, int count, double trace, double ratio, int values,
        int solver,
    ) noexcept nogil:
        self.site.problem.count = count
        self.describe(values, trace, ratio)
        return self.solvers.takes_krylov(&self.site, near, lane, solver)

    cdef inline int solver_taken(self) noexcept nogil:
        if self.by_lapack:
            return LAPACK
        return OBSERVATIONS if self.site.plan.among_observations else MEMBERS

    cdef void change_nothing(self) noexcept nogil:
        cdef int i, n = self.site.problem.stride
        memset(self.matrices.W, 0, (2 * <size_t>n + 1) * n * sizeof(double))
        for i in range(self.site.problem.members):
            self.matrices.W[i * (n + 1)] = 1
        self.whole = True

    cdef Failure gather(self) noexcept nogil:
        """Point the site's problem at a copy of its own rows, tapered."""
        cdef Problem* problem = &self.site.problem
        cdef int i, width = problem.width, stride = problem.stride
        cdef double ratio = self.site.ratio
        cdef double* row
        cdef Py_ssize_t j
        if not reserve(&self.rows, <size_t>problem.count * width):
            return NO_MEMORY
        for j in range(problem.count):
            row = self.rows.data + j * width
            for i in range(width):
                row[i] = self.site.root_taper[j] * problem.rows[self.site.which[j] * width + i]
            for i in range(HEAD, HEAD + stride if ratio != 1 else 0):
                if width > HEAD + stride:
                    row[stride + i] += (ratio - 1) * row[i]
                row[i] *= ratio
        problem.rows = self.rows.data
        return FINE

    cdef void analyse_identity(self) noexcept nogil:
        """The rows of W, w and G Y are the analyses of the rows of the identity."""
        cdef int i, count, first = 0, n = self.site.problem.stride
        cdef double* identity = self.matrices.w + n + <size_t>n * n
        while first < self.site.problem.members:
            count = min(self.site.problem.members - first, CHUNK)
            for i in range(count):
                identity[i * n + first + i] = 1
            self.solvers.analyse(
                &self.site, count, identity, self.matrices.W + first * n, self.matrices.w + first,
                self.matrices.GY + first * n if self.site.mixes else NULL,
            )
            for i in range(count):
                identity[i * n + first + i] = 0
            first += count

    cdef void analyse(
        self, int count, const double* Xf, double* Xa, double* increment, double* pull
    ) noexcept nogil:
        """Xa = Xf W, increment = Xf w and pull = Xf G Y, for up to CHUNK rows of anomalies."""
        if self.whole:
            self.site.flops += apply_matrices(
                &self.solvers, &self.matrices, self.site.problem.stride, count, Xf, Xa, increment,
                pull,
            )
        else:
            self.solvers.analyse(&self.site, count, Xf, Xa, increment, pull)


cdef inline double apply_matrices(
    const Solvers* solvers, const Matrices* matrices, int n, int count, const double* Xf,
    double* Xa, double* increment, double* pull,
) noexcept nogil:
    """Returns the number of operations."""
    cdef int r
    solvers.rows_times(count, n, Xf, matrices.W, Xa)
    for r in range(count):
        increment[r] = dot(n, Xf + r * n, matrices.w)
    if matrices.GY != NULL:
        solvers.rows_times(count, n, Xf, matrices.GY, pull)
    return 2.0 * count * n * n * (1 + (matrices.GY != NULL))


@cython.final
cdef class Rules:
    cdef Rule* ladder
    cdef list arrays

    def __init__(self, rules):
        self.arrays = [np.array(nodes) for _, _, _, nodes in rules]
        self.ladder = <Rule*>calloc(len(rules) + 1, sizeof(Rule))
        if self.ladder == NULL:
            raise MemoryError
        cdef const double[:, ::1] nodes
        for k, (attempt, top, count, _) in enumerate(rules):
            nodes = self.arrays[k]
            if count > min(MOST_NODES, nodes.shape[1]) or nodes.shape[1] % 8 or nodes.shape[0] != 3:
                raise ValueError("a quadrature rule has the wrong shape")
            self.ladder[k] = Rule(count, attempt, top, &nodes[0, 0], &nodes[1, 0], &nodes[2, 0])

    def __dealloc__(self):
        free(self.ladder)
