# Loops over one value's members. Sums run in four strands, which hides the adder's latency.

cdef inline int padded(int members) noexcept nogil:
    return (members + 7) // 8 * 8


cdef inline double average(int n, const double* a) noexcept nogil:
    """Taken about the first member, so that equal members have no anomalies."""
    cdef double[4] s = [0, 0, 0, 0]
    cdef int i, k
    for i in range(n // 4):
        for k in range(4):
            s[k] += a[4 * i + k] - a[0]
    for i in range(n // 4 * 4, n):
        s[0] += a[i] - a[0]
    return a[0] + ((s[0] + s[1]) + (s[2] + s[3])) / n


cdef inline double dot(int n, const double* a, const double* b) noexcept nogil:
    cdef double[4] s = [0, 0, 0, 0]
    cdef int i, k
    for i in range(n // 4):
        for k in range(4):
            s[k] += a[4 * i + k] * b[4 * i + k]
    for i in range(n // 4 * 4, n):
        s[0] += a[i] * b[i]
    return (s[0] + s[1]) + (s[2] + s[3])


cdef inline void centre(int n, double* a) noexcept nogil:
    cdef double mean = average(n, a)
    cdef int i
    for i in range(n):
        a[i] -= mean


cdef inline void inflate(int n, double* members, double factor) noexcept nogil:
    cdef double mean = average(n, members)
    cdef int i
    if isfinite(mean):
        for i in range(n):
            members[i] = mean + factor * (members[i] - mean)


def observation_rows(
    const double[:, ::1] predicted, const double[::1] value, const double[::1] error,
    const double[:, ::1] noise, double factor,
):
    cdef int i, n = predicted.shape[1], stride = padded(n)
    cdef bint perturbed = noise is not None
    result = np.zeros((predicted.shape[0], HEAD + stride * (1 + perturbed)))
    cdef double[:, ::1] rows = result
    cdef double* y
    cdef double mean, weight, root = 1 / sqrt(n - 1)
    cdef Py_ssize_t j
    with nogil:
        for j in range(predicted.shape[0]):
            y, mean, weight = &rows[j, HEAD], average(n, &predicted[j, 0]), root / error[j]
            for i in range(n):
                y[i] = factor * weight * (predicted[j, i] - mean)
            rows[j, 0], rows[j, 1] = weight * (value[j] - mean), dot(n, y, y)
            if perturbed:
                for i in range(n):
                    y[stride + i] = y[i] + root * noise[j, i]
    return result


def split_rows(rows, int members):
    Y, Z = rows[:, HEAD : HEAD + members], rows[:, HEAD + padded(members) :][:, :members]
    return Y, rows[:, 0], Z - Y if Z.shape[1] else np.zeros_like(Y)
