/* The taper between one point and TILE others. An observation's own radius comes in `radii`: one
 * for each lane if `each`, else one for all. NaN stands for the taper's default radius. */

#define EACH_LANE for (int l = 0; l < TILE; l++)

INLINE double radius_of(const Taper *taper, const double *radii, int each, int lane)
{
    const double own = radii[each ? lane : 0];
    return own == own ? own : taper->radius;
}

INLINE void shaped(const Taper *taper, const double *restrict radii, const int each,
                   const double *restrict distance, double *restrict out)
{
    /* The margin keeps a point that is on the edge, but for rounding, inside. */
    const double margin = 1 + 1e-12;
    switch (taper->shape) {
    case GASPARI_COHN:
        EACH_LANE {
            const double radius = radius_of(taper, radii, each, l);
            double r = distance[l] * (2 / radius), rest = (2 - r) * (2 - r);
            double inner = 1 + r * r * (-5.0 / 3 + r * (0.625 + r * (0.5 - 0.25 * r)));
            /* Factored, so that it cannot round below zero near the edge. */
            double outer = rest * rest * (r * (r + 2) - 0.5) / (12 * (r > 1 ? r : 1));
            out[l] = distance[l] >= radius ? 0 : r > 1 ? outer : inner;
        }
        break;
    case GAUSSIAN:
        EACH_LANE {
            const double radius = radius_of(taper, radii, each, l);
            double r = distance[l] * (3.65 / radius);
            out[l] = distance[l] > radius * margin ? 0 : exp(-0.5 * r * r);
        }
        break;
    default:
        EACH_LANE out[l] = distance[l] <= radius_of(taper, radii, each, l) * margin;
    }
}

static void taper_at(const Taper *taper, const double *radii, int each, const double *distance,
                     double *out)
{
    if (each)
        shaped(taper, radii, 1, distance, out);
    else
        shaped(taper, radii, 0, distance, out);
}

/* Up to a quarter of the diameter, which is 3,200 km on the Earth, twelve terms of the arcsine's
 * series reach the last bit, and run in all lanes at once. */
INLINE void chords_to_arcs(const Taper *taper, const double *radii, int each, double *distance)
{
    static const double series[12] = {
        1.0 / 6, 3.0 / 40, 5.0 / 112, 35.0 / 1152, 63.0 / 2816, 231.0 / 13312, 143.0 / 10240,
        6435.0 / 557056, 12155.0 / 1245184, 46189.0 / 5505024, 88179.0 / 12058624,
        676039.0 / 104857600,
    };
    const double diameter = 2 * taper->sphere;
    double chord[TILE];
    int any_long = 0;
    EACH_LANE chord[l] = distance[l], any_long |= chord[l] > 0.25 * diameter;
    EACH_PART {
        const vec sine = PART(chord, 0) * SPLAT(1 / diameter), square = sine * sine;
        vec sum = SPLAT(series[11]);
        UNROLL for (int k = 10; k >= 0; k--)
            sum = FMA(sum, square, SPLAT(series[k]));
        PART(distance, 0) = FMA(sum * square, PART(chord, 0), PART(chord, 0));
    }
    /* The series is never shorter than the chord, so a chord past the radius needs no more work. */
    for (int l = 0; any_long && l < TILE; l++)
        if (chord[l] > 0.25 * diameter && chord[l] <= radius_of(taper, radii, each, l))
            distance[l] = diameter * asin(chord[l] < diameter ? chord[l] / diameter : 1);
}

/* `points` is [3][TILE]. */
static void horizontal(const Taper *taper, const double *radii, int each, const double *points,
                       const double *point, double *out)
{
    double distance[TILE] = {0};
    for (int axis = 0; axis < 3; axis++) {
        const double period = taper->period[axis], turns = period ? 1 / period : 0;
        EACH_LANE {
            double gap = points[axis * TILE + l] - point[axis];
            gap -= period * rint(gap * turns);
            distance[l] += gap * gap;
        }
    }
    EACH_LANE distance[l] = sqrt(distance[l]);
    if (taper->sphere)
        chords_to_arcs(taper, radii, each, distance);
    taper_at(taper, radii, each, distance, out);
}

/* out = in * the vertical taper; a NaN level on either side counts as no distance. */
static void vertical(const Taper *taper, const double *radii, int each, const double *levels,
                     double level, const double *in, double *out)
{
    double distance[TILE], factor[TILE];
    EACH_LANE {
        double gap = fabs(levels[l] - level);
        distance[l] = gap == gap ? gap : 0;
    }
    taper_at(taper, radii, each, distance, factor);
    EACH_LANE out[l] = in[l] * factor[l];
}
