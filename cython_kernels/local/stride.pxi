# Weights that are solved at nodes and interpolated; hpcda/analysis/local/stride.py plans them.

cdef enum:  # what is known of a node, for the site at hand
    WANTED
    IN_REACH  # its count of observations
    FELL_BACK


def update_from_nodes(
    Analyser analyser, double[:, :, ::1] values, block, Index index, const double[:, ::1] rows,
    double inflation, bint inflate_everywhere,
):
    cdef const int64_t[:, ::1] tiles = block.nodes.tiles, corners = block.corners
    cdef const double[:, ::1] position = block.nodes.position, levels = block.nodes.levels
    cdef const int64_t[::1] subdomain = block.nodes.subdomain, classes = block.nodes.classes
    cdef const int64_t[::1] order = block.nodes.order, bounds = block.nodes.bounds
    cdef const int64_t[::1] columns = block.columns
    cdef const double[:, ::1] shares = block.shares
    cdef SiteSolver solver = analyser.alone
    cdef int k, lane, size, done
    cdef Py_ssize_t t, site, m, node, length = analyser.stride * (analyser.stride + 1)
    cdef int64_t[:, ::1] known = np.zeros((position.shape[0], 3), np.int64)
    if not reserve(&analyser.work, position.shape[0] * length):
        raise MemoryError
    cdef double* weights = analyser.work.data  # each node's W, and then its w
    cdef const double* sources[4]
    cdef const int64_t* group
    cdef Nearby local
    cdef Failure failure = FINE
    cdef bint wanted, reached
    analyser.start(values, index, rows, inflation, inflate_everywhere, None)
    with nogil:
        for site in range(bounds.shape[0] - 1):
            group, size = &order[bounds[site]], bounds[site + 1] - bounds[site]
            memset(&known[0, 0], 0, 3 * known.shape[0] * sizeof(int64_t))
            for m in range(columns.shape[0]):
                if analyser.wet(columns[m], group, size):
                    for k in range(4):
                        known[corners[m, k], <int>WANTED] = True

            for t in range(tiles.shape[0]):
                wanted = False
                for lane in range(TILE):
                    wanted |= tiles[t, lane] >= 0 and known[tiles[t, lane], <int>WANTED] != 0
                if failure or not wanted:
                    continue
                failure = analyser.reach.search(&tiles[t, 0], position, subdomain)
                if failure:
                    break
                local = analyser.reach.at_site(
                    &tiles[t, 0], levels, site, classes[site], &rows[0, 0], rows.shape[1]
                )
                for lane in range(TILE):
                    node = tiles[t, lane]
                    if node >= 0 and known[node, <int>WANTED] and not failure:
                        failure = solve_node(analyser, local, lane, &known[node, 0])
                        memcpy(weights + node * length, solver.matrices.W, length * sizeof(double))
            if failure:
                break

            for m in range(columns.shape[0]):
                if not analyser.wet(columns[m], group, size):
                    continue
                reached = False
                for k in range(4):
                    sources[k] = weights + corners[m, k] * length
                    reached |= known[corners[m, k], <int>IN_REACH] > 0
                if not reached:
                    for k in range(size if inflation != 1 and inflate_everywhere else 0):
                        inflate(analyser.members, &values[columns[m], group[k], 0], inflation)
                    continue
                if shares[m, 0] == 1:  # a node is counted by the rank that owns it
                    analyser.sites += 1
                    analyser.pairs += known[corners[m, 0], <int>IN_REACH]
                    analyser.fallbacks += known[corners[m, 0], <int>FELL_BACK]
                solver.solvers.blend(length, &shares[m, 0], sources, solver.matrices.W)
                solver.whole, done = True, 0
                solver.site.flops += 8 * length
                while done < size:
                    analyser.by_site(columns[m], group + done, min(size - done, CHUNK))
                    done += CHUNK
    return analyser.finish(failure)


cdef Failure solve_node(Analyser analyser, Nearby local, int lane, int64_t* known) noexcept nogil:
    """Leave the weights of one lane's site in the solver's matrices."""
    cdef Failure failure = analyser.alone.prepare(&local, lane, 1, ALL_VALUES, analyser.solver)
    known[<int>IN_REACH] = analyser.alone.site.problem.count
    known[<int>FELL_BACK] = analyser.alone.fell_back
    return failure
