# Objective analysis: a weighted least-squares polynomial through the innovations near a point.

# A degree is used while it leaves the fit at most this many times as uncertain as a mean.
LARGEST_LEVERAGE = 10.0
cdef double LEVERAGE = LARGEST_LEVERAGE

cdef struct Normal:  # equations for the terms 1, u, v, u², uv, v²
    double[6][6] matrix
    double[6] side


cdef inline Py_ssize_t around(
    Index index, const double* point, double chord, bint own_radii, int64_t* found
) noexcept nogil:
    """List the observations within ``chord`` of one point, in order."""
    cdef Node box
    empty(&box)
    enclose(&box, point, point)
    return index.search(&box, chord, own_radii, NULL, found, 1, 0)


cdef void offsets(Index index, const double* point, int64_t j, double* u, double* v) noexcept nogil:
    """Where observation j lies from ``point``; on the sphere, in the equidistant projection."""
    cdef double[3] gap
    cdef int axis
    for axis in range(3):
        gap[axis] = index.position[j, axis] - point[axis]
        if index.period[axis]:
            gap[axis] -= index.period[axis] * rint(gap[axis] / index.period[axis])
    if not index.sphere:
        u[0], v[0] = gap[1], gap[0]
        return
    cdef double ring = hypot(point[0], point[1]), diameter = 2 * index.sphere
    cdef double cosine = point[0] / ring if ring else 1, sine = point[1] / ring if ring else 0
    cdef double east = cosine * gap[1] - sine * gap[0]
    cdef double north = (ring * gap[2] - point[2] * (cosine * gap[0] + sine * gap[1])) / index.sphere
    cdef double chord = sqrt(gap[0] * gap[0] + gap[1] * gap[1] + gap[2] * gap[2])
    cdef double arc = diameter * asin(min(chord / diameter, 1.0)), flat = hypot(east, north)
    u[0] = arc * east / flat if flat else arc
    v[0] = arc * north / flat if flat else 0


cdef double at_origin(Normal* normal, int terms) noexcept nogil:
    """The fit's constant term, at the highest degree that the observations support.

    With A = LLᵀ it is (L⁻¹e₀)·(L⁻¹b), and a lower degree is a leading part of that sum.
    """
    cdef double[6] unit
    cdef double total = normal.matrix[0][0], leverage = 0, value = 0, accepted = 0, pivot
    cdef int a, b, c
    for a in range(terms):
        unit[a] = a == 0
        # The ridge idles a term that nothing fixes, such as v on a line.
        pivot = normal.matrix[a][a] + (1e-12 * total if a else 0)
        for b in range(a):
            for c in range(b):
                normal.matrix[a][b] -= normal.matrix[a][c] * normal.matrix[b][c]
            normal.matrix[a][b] /= normal.matrix[b][b]
            pivot -= normal.matrix[a][b] * normal.matrix[a][b]
            unit[a] -= normal.matrix[a][b] * unit[b]
            normal.side[a] -= normal.matrix[a][b] * normal.side[b]
        if not pivot > 0:
            break
        normal.matrix[a][a] = sqrt(pivot)
        unit[a] /= normal.matrix[a][a]
        normal.side[a] /= normal.matrix[a][a]
        leverage += total * unit[a] * unit[a]
        value += unit[a] * normal.side[a]
        if leverage > LEVERAGE:
            break
        if a == 0 or a == 2 or a == 5:
            accepted = value
    return accepted


def fit_innovations(
    Index index, const double[:, ::1] position, Py_ssize_t depth, double radius, double chord,
    int degree, const int64_t[:, ::1] rows, const double[:, ::1] shares,
    const double[::1] innovation, const double[::1] error,
):
    result = np.zeros((2, position.shape[0], depth))
    cdef double[:, :, ::1] out = result
    cdef int64_t[::1] found = np.zeros(index.count + 1, np.int64)
    cdef double[::1] norms = np.square(shares).sum(axis=1)
    cdef double[::1] storage = np.zeros(depth * sizeof(Normal) // sizeof(double))
    cdef Normal* normals = <Normal*>&storage[0]
    cdef Normal* normal
    cdef double[6] basis
    cdef double u, v, square, closeness, weight, value
    cdef Py_ssize_t column, j, k, m, row
    cdef int a, b, terms = (degree + 1) * (degree + 2) // 2
    with nogil:
        for column in range(position.shape[0]):
            for k in range(around(index, &position[column, 0], chord, False, &found[0])):
                j = found[k]
                offsets(index, &position[column, 0], j, &u, &v)
                u, v = u / radius, v / radius
                square = u * u + v * v
                # The margin keeps a point that is on the edge, but for rounding, outside.
                if square > 1 - 1e-12 or not isfinite(innovation[j]):
                    continue
                closeness = (1 - square) / (1 + square)
                basis[:] = [1, u, v, u * u, u * v, v * v]
                for m in range(rows.shape[1]):
                    if shares[j, m] == 0:
                        continue
                    normal, weight = &normals[rows[j, m]], closeness * fabs(shares[j, m])
                    out[1, column, rows[j, m]] += weight
                    weight /= error[j] * error[j]
                    value = innovation[j] * shares[j, m] / norms[j]
                    for a in range(terms):
                        normal.side[a] += weight * basis[a] * value
                        for b in range(a + 1):
                            normal.matrix[a][b] += weight * basis[a] * basis[b]
            for row in range(depth):
                if out[1, column, row] > 0:
                    out[0, column, row] = at_origin(&normals[row], terms)
                    memset(&normals[row], 0, sizeof(Normal))
    return result
