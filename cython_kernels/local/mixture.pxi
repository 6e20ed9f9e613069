# The Gaussian mixture: weights and resampling for a subdomain, and the update of one value.
# They follow mixture_weights, resample and mixture in hpcda/analysis/reference.py.

def mixture_weights(
    const double[:, ::1] rows, const int64_t[::1] bounds, int members, double gamma, blend,
    int isa, gammas=None,
):
    # On rows scaled by γ, the logarithm of the weight (7) of member i is, but for a constant,
    # (N − 1) (w[i] / γ − GY[i, i] / 2γ²), with the w and G of `enkf`.
    cdef const double[::1] blends = for_each(bounds.shape[0] - 1, blend)
    cdef const double[::1] own = for_each(bounds.shape[0] - 1, gamma if gammas is None else gammas)
    result = np.full((bounds.shape[0] - 1, members), 1 / <double>members)
    cdef double[:, ::1] weights = result
    cdef int64_t[::1] everything = np.arange(rows.shape[0])
    cdef SiteSolver site = SiteSolver(ENKF, members, True, False, Rules([]), isa)
    cdef Failure failure = FINE
    cdef Py_ssize_t block
    cdef int i
    cdef double* alpha
    cdef double largest, total
    cdef Nearby near
    site.use(rows)
    with nogil:
        for block in range(weights.shape[0]):
            if bounds[block] == bounds[block + 1]:
                continue
            near = Nearby(bounds[block + 1] - bounds[block], &everything[bounds[block]], NULL)
            failure = site.prepare(&near, 0, own[block] / gamma, ALL_VALUES, CHEAPEST)
            if failure:
                break
            alpha, largest, total = &weights[block, 0], -INFINITY, 0
            for i in range(members):
                alpha[i] = (members - 1) / own[block] * (
                    site.matrices.w[i]
                    - site.matrices.GY[i * (padded(members) + 1)] / (2 * own[block])
                )
                largest = max(largest, alpha[i])
            for i in range(members):
                alpha[i] = exp(alpha[i] - largest)
                total += alpha[i]
            for i in range(members):  # (14)
                alpha[i] = blends[block] * alpha[i] / total + (1 - blends[block]) / members
    raise_for(failure)
    return result


cdef for_each(Py_ssize_t count, figures):
    return np.full(count, figures, np.float64)


def resample(const double[:, ::1] weights, const double[::1] draws):
    cdef int i, j, slot, n = weights.shape[1]
    result = np.empty((weights.shape[0], n), np.int64)
    cdef int64_t[:, ::1] parents = result
    cdef int64_t[::1] copies = np.empty(n, np.int64)
    cdef Py_ssize_t block
    cdef double reached
    with nogil:
        for block in range(weights.shape[0]):
            copies[:] = 0
            i, reached = 0, weights[block, 0]
            for j in range(n):
                while i < n - 1 and reached <= (draws[block] + j) / n:
                    i += 1
                    reached += weights[block, i]
                copies[i] += 1
            slot = 0
            for i in range(n):
                if copies[i]:
                    parents[block, i] = i
                for j in range(1, copies[i]):
                    while copies[slot]:
                        slot += 1
                    parents[block, slot] = i
                    slot += 1
    return result


@cython.final
cdef class Mixing:
    cdef const double[:, ::1] weights, shares
    cdef const int64_t[:, ::1] parents, sources
    cdef const double[::1] gammas
    cdef double gamma  # the one that the observations' rows carry
    cdef double[:, ::1] work

    def __init__(self, double gamma, weights, parents, sources, shares, gammas=None):
        self.gamma, self.weights, self.parents = gamma, weights, parents
        self.sources, self.shares = sources, shares
        self.gammas = for_each(len(weights), gamma if gammas is None else gammas)
        self.work = np.empty((3, self.weights.shape[1]))

    cdef inline double gamma_at(self, Py_ssize_t column) noexcept nogil:
        """The γ of the column's own subdomain, blended with its neighbours' in a seam."""
        cdef double own = self.gammas[self.sources[column, 0]], change = 0
        cdef Py_ssize_t k
        for k in range(1, self.sources.shape[1]):
            change += self.shares[column, k] * (self.gammas[self.sources[column, k]] - own)
        return min(own + change, 1.0)

    cdef void update(
        self, Py_ssize_t column, double* members, double mean, const double* Xf,
        const double* Xa, const double* pull, int step,
    ) noexcept nogil:
        """``Xf`` is γ times the anomalies, ``pull`` is Xf G Y, and ``mean`` already holds Xf w."""
        cdef int i, k, n = self.weights.shape[1]
        cdef double* centres = &self.work[0, 0]
        cdef double* alpha = &self.work[1, 0]
        cdef double* squares = &self.work[2, 0]
        cdef double gamma = self.gamma_at(column), beta = sqrt(1 - gamma * gamma)
        cdef double share, shift, wanted, actual, rescaling
        cdef const int64_t* parents
        cdef const double* weights
        for i in range(n):
            centres[i] = (Xf[i * step] - pull[i * step]) * (1 / gamma)  # (4), less their mean
            members[i] = Xa[i * step]
            alpha[i] = 0
        centre(n, members)
        wanted = dot(n, members, members)
        for k in range(self.sources.shape[1]):
            share = self.shares[column, k]
            if share:
                weights = &self.weights[self.sources[column, k], 0]
                parents = &self.parents[self.sources[column, k], 0]
                for i in range(n):
                    alpha[i] += share * weights[i]
                    members[i] += share * beta * centres[parents[i]]  # (13)
        shift = dot(n, alpha, centres)  # (1)
        for i in range(n):
            squares[i] = (centres[i] - shift) * (centres[i] - shift)
        wanted += n * beta * beta * dot(n, alpha, squares)  # (2)
        centre(n, members)
        actual = dot(n, members, members)
        rescaling = sqrt(wanted / actual) if actual > 0 else 0
        for i in range(n):
            members[i] = mean + shift + rescaling * members[i]
