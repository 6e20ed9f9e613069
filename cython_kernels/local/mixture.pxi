# The Gaussian mixture: weights and resampling for a subdomain, and the update of one value.

def mixture_weights(
    Index index, const double[:, ::1] rows, const int64_t[::1] bounds, int members, double gamma,
    double blend, int isa,
):
    # With A = I + Y'Y on the scaled rows, the log weight of member i is, but for a constant,
    # (N - 1) (A⁻¹ Y'd / gamma - diag(A⁻¹ Y'Y) / (2 gamma²)): `enkf`'s mean and pull.
    result = np.full((bounds.shape[0] - 1, members), 1 / <double>members)
    cdef double[:, ::1] weights = result
    cdef int64_t[::1] everything = np.arange(rows.shape[0])
    cdef Column column = Column(ENKF, members, True, isa)
    cdef Failure failure = FINE
    cdef Py_ssize_t block
    cdef int i
    cdef double* alpha
    cdef double largest, total
    with nogil:
        for block in range(weights.shape[0]):
            if bounds[block] == bounds[block + 1]:
                continue
            failure = column.solve(
                index, &rows[0, 0], rows.shape[1], &everything[bounds[block]],
                bounds[block + 1] - bounds[block], NULL,
            )
            if failure:
                break
            alpha, largest, total = &weights[block, 0], -INFINITY, 0
            for i in range(members):
                alpha[i] = (members - 1) / gamma * (
                    column.matrices.mean[i]
                    - column.matrices.pull[i * (padded(members) + 1)] / (2 * gamma)
                )
                largest = max(largest, alpha[i])
            for i in range(members):
                alpha[i] = exp(alpha[i] - largest)
                total += alpha[i]
            for i in range(members):
                alpha[i] = blend * alpha[i] / total + (1 - blend) / members
    raise_for(failure)
    return result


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
    cdef double gamma
    cdef double[:, ::1] work

    def __init__(self, double gamma, weights, parents, sources, shares):
        self.gamma, self.weights, self.parents = gamma, weights, parents
        self.sources, self.shares = sources, shares
        self.work = np.empty((3, self.weights.shape[1]))

    cdef void update(
        self, Py_ssize_t column, double* members, double mean, const double* x,
        const double* analysis, const double* pull, int step,
    ) noexcept nogil:
        """``x`` is gamma times the anomalies, and ``mean`` already holds the increment k·d."""
        cdef int i, k, n = self.weights.shape[1]
        cdef double* centres = &self.work[0, 0]
        cdef double* alpha = &self.work[1, 0]
        cdef double* other = &self.work[2, 0]
        cdef double share, shift, target, actual, beta = sqrt(1 - self.gamma * self.gamma)
        cdef const int64_t* parents
        cdef const double* weights
        for i in range(n):
            centres[i] = (x[i * step] - pull[i * step]) * (1 / self.gamma)
            members[i] = analysis[i * step]
            alpha[i] = 0
        centre(n, members)
        target = dot(n, members, members)
        for k in range(self.sources.shape[1]):
            share = self.shares[column, k]
            if share:
                weights = &self.weights[self.sources[column, k], 0]
                parents = &self.parents[self.sources[column, k], 0]
                for i in range(n):
                    alpha[i] += share * weights[i]
                    members[i] += share * beta * centres[parents[i]]
        shift = dot(n, alpha, centres)
        for i in range(n):
            other[i] = (centres[i] - shift) * (centres[i] - shift)
        target += n * beta * beta * dot(n, alpha, other)
        centre(n, members)
        actual = dot(n, members, members)
        share = sqrt(target / actual) if actual > 0 else 0
        for i in range(n):
            members[i] = mean + shift + share * members[i]
