/* The few declarations that examples/external/ring.c needs, so that the tests can link it to
 * the library inside the netCDF4 wheel on a machine with no netCDF development files. */
#include <stddef.h>

enum { NC_NOERR = 0, NC_NOWRITE = 0, NC_CLOBBER = 0, NC_DOUBLE = 6 };

const char *nc_strerror(int);
int nc_open(const char *, int, int *);
int nc_create(const char *, int, int *);
int nc_enddef(int);
int nc_close(int);
int nc_inq_dimid(int, const char *, int *);
int nc_inq_dimlen(int, int, size_t *);
int nc_inq_varid(int, const char *, int *);
int nc_def_dim(int, const char *, size_t, int *);
int nc_def_var(int, const char *, int, int, const int *, int *);
int nc_put_att_text(int, int, const char *, size_t, const char *);
int nc_get_var_double(int, int, double *);
int nc_put_var_double(int, int, const double *);
