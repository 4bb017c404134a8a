/* ---- The best that can be done where nothing is promised. core/filter/best_effort.py is its twin. ---- */

enum { LAWS = sizeof RETREAT / sizeof RETREAT[0], CAUSES = NU + 1 + NX + NL };

typedef struct {
    real z[NZ], error[NX], offset[LAWS][NU], lower[NU], upper[NU], slew[NU];
    int kept[SIDES], dwell[NU];
} outlook;

/* The equilibrium nearest a state and the last input. */
static void nearest_place(const double *z, double *place)
{
    for (int k = 0; k < NU; k++) place[k] = dot(NEAREST[k], z, NX) + dot(NEAREST[k] + NX, z + NM, NU + 1);
}

/* [equilibrium; 1; error; loads], where the equilibrium is a share of the way from `place` to the operating point. */
static void list_causes(const double *place, double retreat, const double *error, const double *z, double *causes)
{
    for (int k = 0; k < NU; k++) causes[k] = place[k] + retreat * (HOME[k] - place[k]);
    causes[NU] = 1.0;
    copy(causes + NU + 1, error, NX);
    copy(causes + NU + 1 + NX, z + LOADS_AT, NL);
}

static void look_ahead(outlook *ahead, const double *z, const double *error, const pg_load *seen)
{
    double here[NU], causes[CAUSES];
    nearest_place(z, here);
    for (int law = 0; law < LAWS; law++) {
        list_causes(here, RETREAT[law], error, z, causes);
        for (int k = 0; k < NU; k++) ahead->offset[law][k] = (real)dot(AHEAD_OFFSET[k], causes, CAUSES);
    }
    for (int i = 0; i < NZ; i++) ahead->z[i] = (real)z[i];
    for (int i = 0; i < NX; i++) ahead->error[i] = (real)error[i];
    for (int side = 0; side < SIDES; side++) ahead->kept[side] = is_kept(seen, side);
    for (int k = 0; k < NU; k++) {
        ahead->lower[k] = (real)SCALED_INPUT[k][0], ahead->upper[k] = (real)SCALED_INPUT[k][1];
        ahead->slew[k] = (real)SLEW[k], ahead->dwell[k] = (int)DWELL[k];
    }
}

static real rough_dot(const float *row, const real *values, int count)
{
    real sum = 0;
    for (int i = 0; i < count; i++) sum += (real)row[i] * values[i];
    return sum;
}

static real between(real value, real lower, real upper) { return value < lower ? lower : value > upper ? upper : value; }

static void follow_law(const outlook *ahead, int law, int sample, real *z)
{
    real *u = z + NM, size = 1;
    for (int k = 0; k < NU; k++) {
        const real wish = between(rough_dot(AHEAD_GAIN[k], z, NM) + ahead->offset[law][k], ahead->lower[k], ahead->upper[k]);
        if (sample >= ahead->dwell[k]) u[k] = LIMITED ? between(wish, u[k] - ahead->slew[k], u[k] + ahead->slew[k]) : wish;
    }
    for (int r = 0; r < CUTS; r++) {
        real value = 0;
        for (int k = 0; k < NU; k++) value += (real)(CUT_H[r][k] / CUT_BOUND[r]) * u[k];
        size = between(value, size, REAL_MAX);
    }
    for (int k = 0; CUTS && k < NU; k++) u[k] /= size;
}

/* The sum of the squared excesses, after this first input and then one of the laws. It gives up once past `enough`. */
static real cost_of(const outlook *ahead, const double *first, int law, real enough)
{
    real z[NZ], next[NX], cost = 0;
    for (int i = 0; i < NZ; i++) z[i] = ahead->z[i];
    for (int k = 0; k < NU; k++) z[NM + k] = (real)first[k];
    for (int sample = 0; sample < HORIZON && cost <= enough; sample++) {
        for (int i = 0; i < NX; i++)
            next[i] = between(rough_dot(AHEAD_MODEL[i], z, NZ) + ahead->error[i], -(real)FARTHEST, (real)FARTHEST);
        for (int i = NM - 1; i >= NX; i--) z[i] = z[SOURCE[i]];
        for (int i = 0; i < NX; i++) z[i] = next[i];
        for (int i = 0; ERRORS && i < NX; i++) z[ERRORS_AT + i] = ahead->error[i];
        for (int j = 0; j < NL; j++) z[LOADS_AT + j] = ahead->z[LOADS_AT + j];
        follow_law(ahead, law, sample + 1, z);
        for (int side = 0; side < SIDES; side++) {
            const real value = side < NX ? z[side] : side < 2 * NX ? -z[side - NX] : rough_dot(AHEAD_CUT[side - 2 * NX], z, NX);
            const real excess = value - (real)AHEAD_REACH[sample][side];
            if (excess > 0 && ahead->kept[side]) cost += excess * excess;
        }
    }
    return cost;
}

/* Make u legal, and then move it toward the operating point until it keeps the input cuts. */
static void make_allowed(double *u, const span *bounds)
{
    double anchor[NU] = {0.0}, share = 1.0;
    make_legal(u, bounds);
    if (!CUTS) return;
    make_legal(anchor, bounds);
    for (int r = 0; r < CUTS; r++) {
        const double from = dot(CUT_H[r], anchor, NU), to = dot(CUT_H[r], u, NU);
        if (to > CUT_BOUND[r]) share = to > from ? clipped((CUT_BOUND[r] - from) / (to - from), 0.0, share) : 0.0;
    }
    for (int k = 0; share < 1.0 && k < NU; k++) u[k] = anchor[k] + share * (u[k] - anchor[k]);
}

static real alike_to(real cost) { return cost < REAL_MAX / 2 ? cost * (real)(1 + ALIKE) : cost; }

/* Try one input across its range. Of the values that do best, keep the nearest to the wish. */
static void improve(const outlook *ahead, int law, const span *bounds, const double *wish, int k, double *u)
{
    double trials[GRID + 3][NU], nearest = DBL_MAX;
    real costs[GRID + 3], least = REAL_MAX;
    for (int t = 0; t < GRID + 3; t++) {
        copy(trials[t], u, NU);
        if (t) trials[t][k] = t == 1 ? wish[k] : bounds->lower[k] + (t - 2) * ((bounds->upper[k] - bounds->lower[k]) / GRID);
        make_allowed(trials[t], bounds);
        costs[t] = cost_of(ahead, trials[t], law, alike_to(least));
        if (costs[t] < least) least = costs[t];
    }
    for (int t = 0; t < GRID + 3; t++) {
        const double gap = magnitude(trials[t][k] - wish[k]);
        if (costs[t] <= alike_to(least) && gap < nearest) nearest = gap, copy(u, trials[t], NU);
    }
}

/* u comes as the wish, and leaves as the input nearest it that does as well as any that is tried. z holds the last input. */
static void do_best(const double *z, const double *error, const pg_load *seen, const span *bounds, double *u)
{
    double wish[NU], firsts[2 * LAWS][NU];
    real costs[2 * LAWS], least = REAL_MAX;
    int best = 0;
    outlook ahead;
    look_ahead(&ahead, z, error, seen);
    make_allowed(u, bounds);
    copy(wish, u, NU);
    for (int t = 0; t < 2 * LAWS; t++) {
        for (int k = 0; k < NU; k++)
            firsts[t][k] = t < LAWS ? wish[k] : (double)(rough_dot(AHEAD_GAIN[k], ahead.z, NM) + ahead.offset[t - LAWS][k]);
        make_allowed(firsts[t], bounds);
        costs[t] = cost_of(&ahead, firsts[t], t % LAWS, alike_to(least));
        if (t < LAWS && !(costs[t] > 0)) return;
        if (costs[t] < least) least = costs[t];
    }
    while (best < 2 * LAWS - 1 && !(costs[best] <= alike_to(least))) best++;
    copy(u, firsts[best], NU);
    for (int k = 0; k < NU; k++) improve(&ahead, best % LAWS, bounds, wish, k, u);
}

