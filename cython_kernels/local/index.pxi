# The search for observations near a point.

cdef enum:
    LEAF = 8

cdef struct Node:
    double[3] low
    double[3] high
    int64_t first_subdomain, last_subdomain
    double radius  # the largest of its observations' own radii
    bint defaults  # whether any of them has none


cdef inline void enclose(Node* node, const double* low, const double* high) noexcept nogil:
    cdef int axis
    for axis in range(3):
        node.low[axis] = min(node.low[axis], low[axis])
        node.high[axis] = max(node.high[axis], high[axis])


cdef inline void empty(Node* node) noexcept nogil:
    cdef int axis
    for axis in range(3):
        node.low[axis], node.high[axis] = INFINITY, -INFINITY
    node.first_subdomain, node.last_subdomain = INT64_MAX, -1
    node.radius, node.defaults = 0, False


@cython.final
cdef class Index:
    """Bounding boxes over runs of consecutive observations, as a binary heap.

    The global order keeps neighbours together, so the boxes are tight, and a search meets the
    observations in that order without sorting them.
    """

    cdef const double[:, ::1] position
    cdef const double[::1] level, radius, vertical_radius
    cdef const int64_t[::1] subdomain, updates
    cdef bint has_vertical_radii
    cdef double[3] period
    cdef double sphere
    cdef Py_ssize_t count, leaves
    cdef Node* nodes

    def __init__(
        self, position, level, subdomain, radius, vertical_radius, updates, periods, double sphere
    ):
        self.radius, self.vertical_radius, self.updates = radius, vertical_radius, updates
        self.has_vertical_radii = not np.isnan(vertical_radius).all()
        self.position, self.level, self.subdomain = position, level, subdomain
        self.period, self.sphere = [periods[0], periods[1], 0], sphere
        self.count, self.leaves = self.position.shape[0], 1
        while self.leaves * LEAF < self.count:
            self.leaves *= 2
        self.nodes = <Node*>malloc(2 * self.leaves * sizeof(Node))
        if self.nodes == NULL:
            raise MemoryError
        with nogil:
            self.build()

    def __dealloc__(self):
        free(self.nodes)

    cdef void build(self) noexcept nogil:
        cdef Py_ssize_t i
        cdef Node* node
        for i in range(2 * self.leaves):
            empty(&self.nodes[i])
        for i in range(self.count):
            node = &self.nodes[self.leaves + i // LEAF]
            enclose(node, &self.position[i, 0], &self.position[i, 0])
            node.first_subdomain = min(node.first_subdomain, self.subdomain[i])
            node.last_subdomain = self.subdomain[i]
            node.radius = fmax(node.radius, self.radius[i])
            node.defaults |= isnan(self.radius[i])
        for i in range(2 * self.leaves - 1, 1, -1):
            node = &self.nodes[i // 2]
            enclose(node, self.nodes[i].low, self.nodes[i].high)
            node.first_subdomain = min(node.first_subdomain, self.nodes[i].first_subdomain)
            node.last_subdomain = max(node.last_subdomain, self.nodes[i].last_subdomain)
            node.radius = max(node.radius, self.nodes[i].radius)
            node.defaults |= self.nodes[i].defaults

    cdef inline bint near(
        self, const double* low, const double* high, const Node* box, double chord
    ) noexcept nogil:
        cdef double gap, total = 0
        cdef int axis
        for axis in range(3):
            gap = fabs(low[axis] + high[axis] - box.low[axis] - box.high[axis]) / 2
            if self.period[axis] and 2 * gap > self.period[axis]:
                gap = fabs(gap - self.period[axis] * rint(gap / self.period[axis]))
            gap -= (high[axis] - low[axis] + box.high[axis] - box.low[axis]) / 2
            if gap > 0:
                total += gap * gap
        return total <= chord * chord

    cdef Py_ssize_t search(
        self, const Node* box, double chord, bint own_radii, const int64_t* only, int64_t* found,
        Py_ssize_t at, Py_ssize_t count,
    ) noexcept nogil:
        """Append to ``found`` what may be within ``chord`` of ``box``, below node ``at``.

        With ``own_radii``, an observation's own radius stands in for ``chord``; no chord is longer
        than its arc. ``only`` is NULL, or the TILE subdomains that are wanted.
        """
        cdef const Node* node = &self.nodes[at]
        cdef Py_ssize_t i
        cdef double reach = chord
        if own_radii:
            reach = max(node.radius * (1 + 1e-9), chord if node.defaults else 0)
        if node.last_subdomain < 0 or not self.near(node.low, node.high, box, reach):
            return count
        if only != NULL:
            for i in range(TILE):
                if node.first_subdomain <= only[i] <= node.last_subdomain:
                    break
            else:
                return count
        if at < self.leaves:
            count = self.search(box, chord, own_radii, only, found, 2 * at, count)
            return self.search(box, chord, own_radii, only, found, 2 * at + 1, count)
        for i in range((at - self.leaves) * LEAF, min((at - self.leaves + 1) * LEAF, self.count)):
            reach = self.radius[i] * (1 + 1e-9) if own_radii and self.radius[i] > 0 else chord
            if self.near(&self.position[i, 0], &self.position[i, 0], box, reach):
                found[count] = i
                count += 1
        return count
