/* ---- The filter's check. Floats decide each row that is far from its edge, and doubles decide the others ---- */

/* A point is [z; next plan]. It is good when |row . point| <= RADIUS for every row. Each row is kept as the sum of two
 * rows of floats, to 48 bits: ROW, in blocks of LANES rows that lie column by column, and the much smaller ROW_REST.
 * Row r is named 2 r for its upper side and 2 r + 1 for its lower. */
enum { NP = PG_PLAN, WIDTH = NZ + PG_PLAN };

typedef struct {
    int name[LIMITS]; /* for each limit, its most broken row, or -1 */
    float over[LIMITS];
} breaches;

typedef union {
    floats wide[IN_BLOCK];
    float lane[LANES];
} block;

static inline float rough_magnitude(float value) { return value > -value ? value : -value; }

/* Round a point to floats. Returns the size of its largest entry, or 1 if that is more. */
static float round_point(const double *point, float *rough)
{
    float largest = 1.0f;
    for (int i = 0; i < WIDTH; i++) {
        const float entry = (float)point[i], size = rough_magnitude(entry);
        rough[i] = size < (float)TINY ? 0.0f : entry;
        largest = size > largest ? size : largest;
    }
    return largest;
}

/* One block's rows at a point, in floats. Returns a bit for each row that is not surely kept. In floats, a row's
 * excess is wrong by less than its ROUGH_ERROR times the point's size: planner_tables.py gives the proof. */
static uint32_t screen(int b, const float *point, float size, block *values)
{
    enum { SIDE_BY_SIDE = LANES / IN_BLOCK };
    const floats *radius = (const floats *)ROUGH_RADIUS[b], *error = (const floats *)ROUGH_ERROR[b];
    floats sum[IN_BLOCK];
    union {
        verdicts wide;
        int32_t lane[SIDE_BY_SIDE];
    } kept = {.lane = {0}};
    uint32_t bits = 0;
    UNROLLED for (int v = 0; v < IN_BLOCK; v++) sum[v] = ((const floats *)ROW[b][0])[v] * point[0];
    for (int i = 1; i < WIDTH; i++) {
        UNROLLED for (int v = 0; v < IN_BLOCK; v++) sum[v] += ((const floats *)ROW[b][i])[v] * point[i];
    }
    UNROLLED for (int v = 0; v < IN_BLOCK; v++) {
        const floats sure = radius[v] - error[v] * size;
        kept.wide |= (verdicts)((sum[v] <= sure) & (-sum[v] <= sure) & 1) << (v * SIDE_BY_SIDE);
        values->wide[v] = sum[v];
    }
    UNROLLED for (int lane = 0; lane < SIDE_BY_SIDE; lane++) bits |= (uint32_t)kept.lane[lane] << lane;
    return bits ^ (((uint32_t)1 << LANES) - 1);
}

static inline int lowest_bit(uint32_t bits)
{
#ifdef WIDEST
    return __builtin_ctzl(bits);
#else
    int place = 0;
    while (!(bits >> place & 1)) place++;
    return place;
#endif
}

static inline double exact_entry(int r, int i) { return (double)ROW[r / LANES][i][r % LANES] + (double)ROW_REST[r][i]; }

static double exact_value(int r, const double *point)
{
    double sum = 0.0;
    for (int i = 0; i < WIDTH; i++) sum += exact_entry(r, i) * point[i];
    return sum;
}

/* Once one row is broken the verdict stands, and rows in doubt need no second look. The caller keeps the input within
 * its own bounds. */
static int scan(const double *point, breaches *found)
{
    int holds = dot(point + NZ, point + NZ, NP) <= PLAN_RADIUS * PLAN_RADIUS;
    float rough[WIDTH];
    const float size = round_point(point, rough);
    for (int j = 0; j < LIMITS; j++) found->name[j] = -1, found->over[j] = 0.0f;
    for (int b = 0; b < BLOCKS; b++) {
        block values;
        for (uint32_t left = screen(b, rough, size, &values); left; left &= left - 1) {
            const int lane = lowest_bit(left), r = b * LANES + lane, j = LIMIT_OF[r];
            float over = rough_magnitude(values.lane[lane]) - ROUGH_RADIUS[b][lane];
            if (!(over > ROUGH_ERROR[b][lane] * size)) {
                const double excess = holds ? magnitude(exact_value(r, point)) - RADIUS[r] : 0.0;
                if (excess <= 0.0) continue;
                over = (float)excess;
            }
            holds = 0;
            over *= SCALE[r];
            if (over > found->over[j]) found->over[j] = over, found->name[j] = 2 * r + (values.lane[lane] < 0.0f);
        }
    }
    return holds;
}

/* The check alone. */
static int is_good(const double *point)
{
    breaches found;
    return scan(point, &found);
}

