# Which observations reach each site, and with what taper.

cdef inline bint reaches(const double* taper) noexcept nogil:
    cdef int lane
    cdef bint found = False
    for lane in range(TILE):
        found |= taper[lane] > 0
    return found


cdef inline bint may_update(int64_t updates, int64_t row_class) noexcept nogil:
    """Whether the bit mask ``updates`` admits a class of rows. Class −1 takes everything."""
    return row_class < 0 or (updates >> row_class) & 1


cdef double kth_largest(double* values, Py_ssize_t count, Py_ssize_t k) noexcept nogil:
    """Hoare's selection; ``k`` counts from 0, and ``values`` is shuffled."""
    cdef Py_ssize_t i, j, low = 0, high = count - 1
    cdef double pivot
    while low < high:
        pivot, i, j = values[k], low, high
        while i <= j:
            while values[i] > pivot:
                i += 1
            while values[j] < pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        if j < k:
            low = i
        if k < i:
            high = j
    return values[k]


@cython.final
cdef class Reach:
    cdef Solvers solvers
    cdef Taper across, upward
    cdef double chord
    cdef bint disjoint
    cdef Py_ssize_t most
    cdef Index index
    cdef Nearby near  # of the last tile searched, with the horizontal tapers alone
    cdef Buffer found, horizontal, which, taper, scores

    def __init__(self, across, upward, double chord, bint disjoint, Py_ssize_t most, int isa):
        self.solvers = solvers_for(isa)
        self.across, self.upward = as_taper(across), as_taper(upward)
        self.chord, self.disjoint, self.most = chord * (1 + 1e-9), disjoint, most

    def __dealloc__(self):
        free(self.found.block)
        free(self.horizontal.block)
        free(self.which.block)
        free(self.taper.block)
        free(self.scores.block)

    cdef int use(self, Index index) except -1:
        self.index = index
        self.across.sphere, self.across.period = index.sphere, index.period
        if not reserve(&self.found, index.count + 1):
            raise MemoryError
        return 0

    cdef Failure search(
        self, const int64_t* columns, const double[:, ::1] position, const int64_t[::1] subdomain
    ) noexcept nogil:
        """Find the observations that reach a tile's columns horizontally."""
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
            &box, self.chord, True, &homes[0] if self.disjoint else NULL, found, 1, 0
        )
        if not (
            reserve(&self.horizontal, count * TILE)
            and reserve(&self.taper, count * TILE)
            and reserve(&self.which, count)
            and reserve(&self.scores, count)
        ):
            return NO_MEMORY
        cdef double* taper
        for j in range(count):
            taper = self.horizontal.data + kept * TILE
            self.solvers.horizontal(
                &self.across, &self.index.radius[found[j]], False, points,
                &self.index.position[found[j], 0], taper,
            )
            if self.disjoint:
                for lane in range(TILE):
                    if homes[lane] != self.index.subdomain[found[j]]:
                        taper[lane] = 0
            found[kept] = found[j]
            kept += reaches(taper)
        self.near = Nearby(kept, found, self.horizontal.data)
        return FINE

    cdef Nearby at_site(
        self, const int64_t* columns, const double[:, ::1] levels, Py_ssize_t site,
        int64_t row_class, const double* rows, Py_ssize_t width,
    ) noexcept nogil:
        """Narrow the last search to one site of each column. Without ``rows`` there is no cap."""
        cdef bint vertical = self.upward.radius < INFINITY or self.index.has_vertical_radii
        cdef bint capped = rows != NULL and 0 < self.most < self.near.count
        if not (vertical or capped or row_class >= 0):
            return self.near
        cdef Nearby local = Nearby(0, <int64_t*>self.which.data, self.taper.data)
        cdef double[16] level
        cdef double* taper
        cdef Py_ssize_t j
        cdef int64_t which
        cdef int lane
        for lane in range(TILE):
            level[lane] = levels[max(columns[lane], 0) if levels.shape[0] > 1 else 0, site]
        for j in range(self.near.count):
            which, taper = self.near.which[j], local.taper + local.count * TILE
            if not may_update(self.index.updates[which], row_class):
                continue
            if vertical:
                self.solvers.vertical(
                    &self.upward, &self.index.vertical_radius[which], False, level,
                    self.index.level[which], self.near.taper + j * TILE, taper,
                )
            else:
                memcpy(taper, self.near.taper + j * TILE, TILE * sizeof(double))
            local.which[local.count] = which
            local.count += reaches(taper)
        if capped:
            self.keep_most_informative(&local, rows, width)
        return local

    cdef void keep_most_informative(
        self, Nearby* local, const double* rows, Py_ssize_t width
    ) noexcept nogil:
        """Leave each site the ``most`` observations of the largest taper · |y|²; earlier win ties."""
        cdef double* scores = self.scores.data
        cdef double* taper
        cdef double least, score
        cdef Py_ssize_t j, count, ties, kept = 0
        cdef int lane
        for lane in range(TILE):
            taper, count = local.taper + lane, 0
            for j in range(local.count):
                scores[count] = taper[j * TILE] * rows[local.which[j] * width + 1]
                count += taper[j * TILE] > 0
            if count <= self.most:
                continue
            least, ties = kth_largest(scores, count, self.most - 1), self.most
            for j in range(count):
                ties -= scores[j] > least
            for j in range(local.count):
                score = taper[j * TILE] * rows[local.which[j] * width + 1]
                if score == least and taper[j * TILE] > 0 and ties > 0:
                    ties -= 1
                elif score <= least:
                    taper[j * TILE] = 0
        for j in range(local.count):
            memmove(local.taper + kept * TILE, local.taper + j * TILE, TILE * sizeof(double))
            local.which[kept] = local.which[j]
            kept += reaches(local.taper + kept * TILE)
        local.count = kept

    def sums(self, sites, Index index, const double[:, ::1] terms):
        cdef const int64_t[:, ::1] tiles = sites.tiles
        cdef const double[:, ::1] position = sites.position, levels = sites.levels
        cdef const int64_t[::1] subdomain = sites.subdomain, classes = sites.classes
        result = np.zeros((position.shape[0], levels.shape[1], terms.shape[1]))
        cdef double[:, :, ::1] sums = result
        cdef Failure failure = FINE
        cdef Nearby local
        cdef Py_ssize_t t, site, j, k
        cdef double taper
        cdef int lane
        self.use(index)
        with nogil:
            for t in range(tiles.shape[0]):
                failure = self.search(&tiles[t, 0], position, subdomain)
                if failure:
                    break
                for site in range(levels.shape[1]):
                    local = self.at_site(&tiles[t, 0], levels, site, classes[site], NULL, 0)
                    for j in range(local.count):
                        for lane in range(TILE):
                            taper = local.taper[j * TILE + lane]
                            if tiles[t, lane] >= 0 and taper > 0:
                                for k in range(terms.shape[1]):
                                    sums[tiles[t, lane], site, k] += taper * terms[local.which[j], k]
        raise_for(failure)
        return result

    def of_tile(self, sites, Py_ssize_t tile, Index index, const double[:, ::1] rows):
        cdef const int64_t[::1] columns = sites.tiles[tile]
        cdef Nearby local
        self.use(index)
        raise_for(self.search(&columns[0], sites.position, sites.subdomain))
        found = []
        for site, row_class in enumerate(sites.classes):
            local = self.at_site(
                &columns[0], sites.levels, site, row_class, &rows[0, 0], rows.shape[1]
            )
            found.append(copy_of(local))
        return found


cdef copy_of(Nearby local):
    which, taper = np.empty(local.count, np.int64), np.empty((local.count, TILE))
    cdef int64_t[::1] indices = which
    cdef double[:, ::1] tapers = taper
    if local.count:
        memcpy(&indices[0], local.which, local.count * sizeof(int64_t))
        memcpy(&tapers[0, 0], local.taper, local.count * TILE * sizeof(double))
    return which, taper


cdef Taper as_taper(settings):
    """Without a default radius, the observations that have their own take Gaspari-Cohn."""
    cdef Taper taper
    memset(&taper, 0, sizeof(Taper))
    taper.shape, taper.radius = settings
    if taper.radius == INFINITY and taper.shape == BOXCAR:
        taper.shape = GASPARI_COHN
    return taper
