cdef extern from "local/api.h" nogil:
    enum:
        TILE
        HEAD
        CHUNK
        MOST_NODES
        ALL_VALUES
        CHEAPEST
        KRYLOV
        MEMBERS
        OBSERVATIONS
        LAPACK
        LETKF
        ENKF
        PI
        BOXCAR
        GASPARI_COHN

    const double KRYLOV_TRACE

    ctypedef struct Rule:
        int count, attempt
        double top
        const double* shift
        const double* weight
        const double* slope

    ctypedef struct Problem:
        int method, members, stride, width, exact_gain, count
        const double* rows

    ctypedef struct Nearby:
        Py_ssize_t count
        int64_t* which
        double* taper

    ctypedef struct Tile:
        Problem problem
        const double* taper
        Rule rule, check
        double* work
        int solved[16]
        double* Xf
        double* Xa
        double* pull
        double increment[16]
        double flops

    ctypedef struct Matrices:
        double* W
        double* w
        double* GY

    ctypedef struct Plan:
        int lapack, among_observations, whole

    ctypedef struct Site:
        Problem problem
        int64_t* which
        double* root_taper
        double* sum
        double ratio, share, trace, overlap, flops
        int values, mixes, proportional
        const Rule* rules
        Plan plan
        double* work

    ctypedef struct Taper:
        int shape
        double radius, sphere
        double period[3]

    ctypedef struct Solvers:
        void (*horizontal)(
            const Taper*, const double*, int, const double*, const double*, double*
        ) noexcept nogil
        void (*vertical)(
            const Taper*, const double*, int, const double*, double, const double*, double*
        ) noexcept nogil
        void (*begin)(Tile*) noexcept nogil
        void (*solve)(Tile*) noexcept nogil
        void (*tally)(const Problem*, const Nearby*, double*, double*) noexcept nogil
        double (*keep)(Site*, const Nearby*, int) noexcept nogil
        double (*choose)(Site*, int) noexcept nogil
        int (*takes_krylov)(Site*, const Nearby*, int, int) noexcept nogil
        size_t (*site_work)(Site*) noexcept nogil
        int (*prepare)(Site*) noexcept nogil
        void (*analyse)(Site*, int, const double*, double*, double*, double*) noexcept nogil
        void (*blend)(Py_ssize_t, const double*, const double**, double*) noexcept nogil
        void (*rows_times)(int, int, const double*, const double*, double*) noexcept nogil

    Solvers solvers_for(int isa)
    size_t tile_work(int stride, int count)


cdef enum Failure:
    FINE
    NO_MEMORY
    NO_CONVERGENCE


cdef int raise_for(Failure failure) except -1:
    if failure == NO_MEMORY:
        raise MemoryError("no room for one column's local observations")
    if failure == NO_CONVERGENCE:
        raise FloatingPointError("a local analysis met numbers that are not finite")
    return 0


cdef struct Buffer:
    void* block
    double* data
    size_t size


cdef bint reserve(Buffer* buffer, size_t size) noexcept nogil:
    """Make room for ``size`` doubles on a cache line. Growing loses the contents."""
    if size > buffer.size:
        free(buffer.block)
        buffer.size = size + size // 4
        buffer.block = calloc(buffer.size + 8, sizeof(double))
        buffer.data = <double*>((<size_t>buffer.block + 63) & ~<size_t>63)
        if buffer.block == NULL:
            buffer.size = 0
    return buffer.size >= size
