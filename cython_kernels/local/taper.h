/* The taper between one observation and the TILE columns of a tile. */

#define EACH_LANE for (int l = 0; l < TILE; l++)

static void taper_at(const Taper *taper, const double *restrict distance, double *restrict out)
{
    const double radius = taper->radius;
    /* The margin keeps a point that is on the edge, but for rounding, inside. */
    const double edge = radius * (1 + 1e-12);
    switch (taper->shape) {
    case GASPARI_COHN:
        EACH_LANE {
            double r = distance[l] * (2 / radius), rest = (2 - r) * (2 - r);
            double inner = 1 + r * r * (-5.0 / 3 + r * (0.625 + r * (0.5 - 0.25 * r)));
            /* Factored, so that it cannot round below zero near the edge. */
            double outer = rest * rest * (r * (r + 2) - 0.5) / (12 * (r > 1 ? r : 1));
            out[l] = distance[l] >= radius ? 0 : r > 1 ? outer : inner;
        }
        break;
    case GAUSSIAN:
        EACH_LANE {
            double r = distance[l] * (3.65 / radius);
            out[l] = distance[l] > edge ? 0 : exp(-0.5 * r * r);
        }
        break;
    default:
        EACH_LANE out[l] = distance[l] <= edge;
    }
}

/* `columns` is [3][TILE]. */
static void horizontal(const Taper *taper, const double *columns, const double *observation,
                       double *out)
{
    double distance[TILE] = {0};
    for (int axis = 0; axis < 3; axis++) {
        const double period = taper->period[axis], turns = period ? 1 / period : 0;
        EACH_LANE {
            double gap = columns[axis * TILE + l] - observation[axis];
            gap -= period * rint(gap * turns);
            distance[l] += gap * gap;
        }
    }
    EACH_LANE distance[l] = sqrt(distance[l]);
    const double diameter = 2 * taper->sphere;
    if (diameter)
        EACH_LANE {
            /* An arc is longer than its chord, so a chord past the radius needs no more work. */
            if (distance[l] <= taper->radius)
                distance[l] = diameter * asin(distance[l] < diameter ? distance[l] / diameter : 1);
        }
    taper_at(taper, distance, out);
}

/* out = in * the vertical taper; a NaN level on either side counts as no distance. */
static void vertical(const Taper *taper, const double *levels, double level, const double *in,
                     double *out)
{
    double distance[TILE], factor[TILE];
    EACH_LANE {
        double gap = fabs(levels[l] - level);
        distance[l] = gap == gap ? gap : 0;
    }
    taper_at(taper, distance, factor);
    EACH_LANE out[l] = in[l] * factor[l];
}
