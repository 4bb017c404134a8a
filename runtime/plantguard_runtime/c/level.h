typedef struct {
    int first_row, rows; /* in ROW_H and ROW_BOUND */
    int first_step;      /* in STEP_BOUND, which has one entry for each row of the level below */
    int first_gain, gains;
    double lower[NU], upper[NU], offset[NU];
} level_table;
