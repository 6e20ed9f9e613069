# A column's transform by LAPACK: slow, and accurate however ill-conditioned the column is.
# It works from Y = U diag(s) V', so nothing is squared and the order is min(p, N).

# `pi` falls back to `enkf` if C + I/4 has an eigenvalue within this angle of the negative axis.
cdef double FALLBACK_ANGLE = 0.01


cdef void gemm(
    char* ta, char* tb, int m, int n, int k, double alpha, const double* a, int lda,
    const double* b, int ldb, double* c, int ldc,
) noexcept nogil:
    """c = alpha op(a) op(b), for matrices stored by rows."""
    cdef double beta = 0
    dgemm(tb, ta, &n, &m, &k, &alpha, <double*>b, &ldb, <double*>a, &lda, &beta, c, &ldc)


cdef void scale_rows(
    int rows, int width, const double* factor, const double* source, double* out
) noexcept nogil:
    cdef int i, j
    for i in range(rows):
        for j in range(width):
            out[i * width + j] = factor[i] * source[i * width + j]


cdef int pi_function(int n, double* k, double* work) noexcept nogil:
    """k <- (I/2 + sqrt(k + I/4))^-1 by the real Schur form (Higham, 1987).

    Returns 1 if the root is ill-defined, and -1 if LAPACK fails. Work: n (2 n + 68) doubles.
    """
    cdef double* q = work
    cdef double* x = q + n * n
    cdef double* real = x + n * n
    cdef double* imaginary = real + n
    cdef int i, j, size, info, unused, room = 64 * n, plus = 1
    cdef double modulus, divisor, scale
    for i in range(n):
        k[i * (n + 1)] += 0.25
    # LAPACK sees the transpose; the function of the transpose, read back by rows, is the same.
    dgees("V", "N", NULL, &n, k, &n, &unused, real, imaginary, q, &n, imaginary + n, &room, NULL,
          &info)
    if info:
        return -1
    for i in range(n):
        if real[i] <= 0 and fabs(imaginary[i]) <= -FALLBACK_ANGLE * real[i]:
            return 1
    j = 0
    while j < n:
        size = 2 if imaginary[j] else 1
        if size == 1:
            k[j * (n + 1)] = sqrt(real[j])
        else:
            modulus = hypot(real[j], imaginary[j])
            divisor = sqrt(2 * (real[j] + modulus))
            k[j * (n + 1)] = k[(j + 1) * (n + 1)] = divisor / 2
            k[j * (n + 1) + 1] /= divisor
            k[j * (n + 1) + n] /= divisor
        if j:
            dtrsyl("N", "N", &plus, &j, &size, k, &n, k + j * (n + 1), &n, k + j * n, &n, &scale,
                   &info)
            if scale != 1:
                return -1
        j += size
    for i in range(n):
        k[i * (n + 1)] += 0.5
        for j in range(n):
            x[i * n + j] = q[j * n + i]
    dgesv(&n, &n, k, &n, <int*>real, x, &n, &info)
    gemm("N", "N", n, n, n, 1, x, n, q, n, k, n)
    return -1 if info else 0


cdef Failure stable_matrices(
    const Problem* problem, Matrices* out, Buffer* buffer, bint* fell_back
) noexcept nogil:
    cdef int p = problem.count, n = problem.members, r = min(p, n), ld = problem.stride
    cdef int i, j, info, method = problem.method, room = 70 * (n + p) + 8 * n * n
    if not reserve(buffer, <size_t>p * (n + r) + 5 * n * n + 5 * n + room):
        return NO_MEMORY
    cdef double* y = buffer.data
    cdef double* u = y + <size_t>p * n
    cdef double* vt = u + <size_t>p * r
    cdef double* b = vt + n * n  # diag(s) U'Z, so that C = V b
    cdef double* k = b + n * n
    cdef double* one = k + n * n
    cdef double* two = one + n * n
    cdef double* s = two + n * n
    cdef double* forcing = s + n  # diag(s) U'd, so that Y'd = V forcing
    cdef double* factor = forcing + n
    cdef double* half = factor + n
    cdef double* work = half + 2 * n

    for j in range(p):
        memcpy(y + <size_t>j * n, problem.rows + <size_t>j * problem.width + HEAD, n * 8)
    dgesvd("S", "S", &n, &p, y, &n, s, vt, &n, u, &r, work, &room, &info)
    if info or not isfinite(s[0]):
        return NO_CONVERGENCE
    gemm("T", "N", r, 1, p, 1, u, r, problem.rows, problem.width, forcing, 1)
    scale_rows(r, 1, s, forcing, forcing)
    if method != LETKF:
        gemm("T", "N", r, n, p, 1, u, r, problem.rows + HEAD + ld, problem.width, b, n)
        scale_rows(r, n, s, b, b)
    if method == PI:
        gemm("N", "T", r, r, n, 1, b, n, vt, n, k, r)
        info = pi_function(r, k, work)
        if info < 0:
            return NO_CONVERGENCE
        if info:
            method, fell_back[0] = ENKF, True

    # T is I - V two; for `enkf` that is its transpose.
    for i in range(r):
        factor[i] = 1 / (1 + s[i] * s[i])
        half[i] = 1 - sqrt(factor[i])
    if method == PI:
        gemm("N", "N", r, n, r, 1, k, r, b, n, one, n)
        gemm("N", "N", r, n, r, 1, k, r, one, n, two, n)
    elif method == ENKF:
        scale_rows(r, n, factor, b, two)
    else:
        scale_rows(r, n, half, vt, two)
    memset(out.transform, 0, ld * ld * 8)
    memset(out.mean, 0, ld * 8)
    if method == ENKF:
        gemm("T", "N", n, n, r, -1, vt, n, two, n, out.transform, ld)
    else:
        gemm("T", "N", n, n, r, -1, two, n, vt, n, out.transform, ld)
    for i in range(n):
        out.transform[i * (ld + 1)] += 1

    # The mean is two' forcing and the pull two' diag(s)² V', for another `two`.
    if method == PI:  # T' T V = T' V k
        gemm("N", "T", r, n, n, 1, vt, n, out.transform, ld, one, n)
        gemm("T", "N", r, n, r, 1, k, r, one, n, two, n)
    else:
        scale_rows(r, n, factor, vt, two)
    gemm("T", "N", n, 1, r, 1, two, n, forcing, 1, out.mean, 1)
    if out.pull != NULL:
        memset(out.pull, 0, ld * ld * 8)
        scale_rows(r, n, s, vt, one)
        scale_rows(r, n, s, one, one)
        gemm("T", "N", n, n, r, 1, two, n, one, n, out.pull, ld)
    return FINE
