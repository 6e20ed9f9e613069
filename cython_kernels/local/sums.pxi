# Tapered sums of figures that belong to observations, with the search that the analysis uses.

def tapered_sums(
    Analyser analyser, const int64_t[:, ::1] tiles, const double[:, ::1] position,
    const int64_t[::1] subdomain, const double[:, ::1] levels, Index index,
    const double[:, ::1] terms,
):
    result = np.zeros((position.shape[0], levels.shape[1], terms.shape[1]))
    cdef double[:, :, ::1] sums = result
    cdef double[16] level, tapered
    cdef const double* taper
    cdef Py_ssize_t t, g, j, k, count = 0
    cdef int64_t which
    cdef int lane
    if not reserve(&analyser.found, index.count + 1):
        raise MemoryError
    analyser.index, analyser.rows = index, terms
    analyser.across.sphere, analyser.across.period = index.sphere, index.period
    with nogil:
        for t in range(tiles.shape[0]):
            count = analyser.search(&tiles[t, 0], position, subdomain)
            if count < 0:
                break
            for g in range(levels.shape[1]):
                for lane in range(TILE):
                    level[lane] = levels[max(tiles[t, lane], 0) if levels.shape[0] > 1 else 0, g]
                for j in range(count):
                    which = (<int64_t*>analyser.found.data)[j]
                    taper = analyser.horizontal.data + j * TILE
                    if analyser.upward.radius < INFINITY:
                        analyser.solvers.vertical(
                            &analyser.upward, level, index.level[which], taper, tapered
                        )
                        taper = tapered
                    for lane in range(TILE):
                        if tiles[t, lane] >= 0 and taper[lane] > 0:
                            for k in range(terms.shape[1]):
                                sums[tiles[t, lane], g, k] += taper[lane] * terms[which, k]
    analyser.rows = None
    if count < 0:
        raise MemoryError
    return result
