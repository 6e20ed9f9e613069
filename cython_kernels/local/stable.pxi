# A site's weights by LAPACK: slow, and accurate however ill-conditioned the site is.
# Like reference.gain it works from Y = U diag(s) Vt, so nothing is squared and the order is
# r = min(p, N). Names ending in _V are r rows of coordinates along the singular vectors V.

# `pi` falls back to `enkf` if C + I/4 has an eigenvalue within this angle of the negative axis;
# see reference.has_principal_root.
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
    """Equation (11), k <- (I/2 + sqrt(k + I/4))^-1, by the real Schur form (Higham, 1987).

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
    if not reserve(buffer, <size_t>p * (n + r) + 6 * n * n + 5 * n + room):
        return NO_MEMORY
    cdef double* Y = buffer.data
    cdef double* U = Y + <size_t>p * n
    cdef double* Vt = U + <size_t>p * r
    cdef double* C_V = Vt + n * n  # C = Yᵀ(Y + S) = V C_V
    cdef double* WT_V = C_V + n * n  # for `pi`: Wᵀ V = V WT_V, r by r
    cdef double* change_V = WT_V + n * n  # I − Wᵀ = V change_V; for `enkf` that is I − W
    cdef double* gain_V = change_V + n * n  # G = gain_Vᵀ diag(s) Uᵀ
    cdef double* product = gain_V + n * n
    cdef double* s = product + n * n
    cdef double* YTd_V = s + n  # Yᵀd = V YTd_V
    cdef double* inverse = YTd_V + n  # the eigenvalues of (I + YᵀY)⁻¹
    cdef double* shrinkage = inverse + n  # those of I − (I + YᵀY)^(−½)
    cdef double* work = shrinkage + 2 * n

    for j in range(p):
        memcpy(Y + <size_t>j * n, problem.rows + <size_t>j * problem.width + HEAD, n * 8)
    dgesvd("S", "S", &n, &p, Y, &n, s, Vt, &n, U, &r, work, &room, &info)
    if info or not isfinite(s[0]):
        return NO_CONVERGENCE
    gemm("T", "N", r, 1, p, 1, U, r, problem.rows, problem.width, YTd_V, 1)
    scale_rows(r, 1, s, YTd_V, YTd_V)
    if method != LETKF:
        gemm("T", "N", r, n, p, 1, U, r, problem.rows + HEAD + ld, problem.width, C_V, n)
        scale_rows(r, n, s, C_V, C_V)
    if method == PI:
        gemm("N", "T", r, r, n, 1, C_V, n, Vt, n, WT_V, r)
        info = pi_function(r, WT_V, work)
        if info < 0:
            return NO_CONVERGENCE
        if info:
            method, fell_back[0] = ENKF, True

    for i in range(r):
        inverse[i] = 1 / (1 + s[i] * s[i])
        shrinkage[i] = 1 - sqrt(inverse[i])
    if method == PI:  # reference.pi: since Πᵀ Πᵀ + Πᵀ = C, I − Wᵀ = Wᵀ Wᵀ C
        gemm("N", "N", r, n, r, 1, WT_V, r, C_V, n, product, n)
        gemm("N", "N", r, n, r, 1, WT_V, r, product, n, change_V, n)
    elif method == ENKF:  # reference.enkf: I − W = G (Y + S)
        scale_rows(r, n, inverse, C_V, change_V)
    else:  # reference.letkf
        scale_rows(r, n, shrinkage, Vt, change_V)
    memset(out.W, 0, ld * ld * 8)
    memset(out.w, 0, ld * 8)
    if method == ENKF:
        gemm("T", "N", n, n, r, -1, Vt, n, change_V, n, out.W, ld)
    else:
        gemm("T", "N", n, n, r, -1, change_V, n, Vt, n, out.W, ld)
    for i in range(n):
        out.W[i * (ld + 1)] += 1

    if method == PI and not problem.exact_gain:  # (10): G = W Wᵀ Yᵀ
        gemm("N", "T", r, n, n, 1, Vt, n, out.W, ld, product, n)
        gemm("T", "N", r, n, r, 1, WT_V, r, product, n, gain_V, n)
    else:  # reference.gain: G = (I + YᵀY)⁻¹ Yᵀ
        scale_rows(r, n, inverse, Vt, gain_V)
    gemm("T", "N", n, 1, r, 1, gain_V, n, YTd_V, 1, out.w, 1)
    if out.GY != NULL:
        memset(out.GY, 0, ld * ld * 8)
        scale_rows(r, n, s, Vt, product)
        scale_rows(r, n, s, product, product)
        gemm("T", "N", n, n, r, 1, gain_V, n, product, n, out.GY, ld)
    return FINE
