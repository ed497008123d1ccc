"""The C declarations that a generated library and this runtime share."""

ABI_VERSION = 2
"""Changes with `DECLARATIONS`, or with the meaning of a manifest's field."""
OLDER_VERSIONS = (1,)
"""Those that are read too. Version 2 only adds functions, and fields at the ends of structs.

A package of another version then runs on the runtime that it carries. The first packages carry none, so
version 1 must stay readable: tests/releases/ runs one.
"""

DECLARATIONS = """\
/* A lookup table. With `count` 0 and one row of NaN, every cell computes directly. */
typedef struct {
    double *rows; /* aligned to 64 bytes */
    double low, density, count;
} NAME_table;

/* Samples of one cell's states. `places` are times, or with fixed steps count steps from the job's origin. */
typedef struct {
    const double *places;
    double *states; /* [sample][state] */
    int64_t count, next;
} NAME_trace;

/* A protocol's input: from times[i] on it is levels[i] + slopes[i] (t - times[i]), or absent where that is NaN. */
typedef struct {
    const double *times, *levels, *slopes;
    int64_t count;
} NAME_signal;

/* Any number of threads may run one job at once: each claims blocks until none is left.
 * Fixed steps: steps `first` to `first + steps - 1`, where step n starts at `origin + n dt`, and the last ends
 * at `end`. Adaptive: each block tries up to `steps` steps, of at most `dt`, on its way from `origin` to `end`. */
typedef struct {
    double *states; /* [block][state][cell in block], aligned to 64 bytes */
    int64_t blocks, claimed;
    const double *const *inputs; /* each one value, or one per cell */
    const int32_t *per_cell;
    const NAME_table *tables;
    const NAME_signal *signals;
    double origin, dt, end;
    int64_t first, steps;
    int32_t cycle, last; /* `last`: look for alarms at the job's end too */
    NAME_trace *trace;   /* [traces], or NULL */

    double rtol, atol;
    double *carry;      /* NAME_carry_size() doubles per cell, aligned; zero at first, then kept between jobs */
    int64_t call;       /* a new number sets every cell's time to `origin` */
    int64_t unfinished; /* counts the blocks that have not reached `end` */
    void *const *hooks; /* functions of another library that the method calls */

    const int64_t *traced; /* [traces]: the cell of each trace, in rising order */
    int64_t traces;
} NAME_job;

/* Where a method keeps a cell's solver from one job to the next. Zero at first. */
typedef struct { double words[16]; } NAME_room;

/* One cell under error control, against which fixed steps are checked. */
typedef struct {
    double t, h;       /* its time and its next step */
    double *y, *peaks; /* its states, and the size that each is judged by */
    double *point;     /* as for NAME_evaluate, with the cell's parameters */
    const NAME_signal *signals;
    double stimulus, rtol, shortest, longest;
    int64_t tries, most_tries, stops; /* steps so far, the count at which to return, and switches met */
} NAME_reference;

typedef struct {
    double time;
    int64_t cell; /* -1: nothing happened */
    int32_t what;
} NAME_event;

/* One thread's findings: the first state that fails, with the cell's states before, and the first alarm. */
typedef struct {
    NAME_event failure, alarm;
    double *last_finite;
} NAME_report;

int32_t NAME_carry_size(void); /* adaptive methods only */
int32_t NAME_block_size(void);
void NAME_advance(NAME_job *job, NAME_report *report);
void NAME_advance_one(NAME_job *job, NAME_report *report); /* blocks of one cell; a part of its own */

/* Choose a table's spacing and return the doubles that it needs; then fill them. Only with tables.
 * An adaptive method reads `dt` as the relative error that a table may have. */
int64_t NAME_plan_table(int32_t which, double dt, double cycle, NAME_table *table);
void NAME_fill_table(int32_t which, double dt, double cycle, NAME_table *table);

/* A point is time, states, parameters and signals. `which` indexes the rates, then the initial states, then
 * every variable, then the model's own stimulus and the time to its next switch. `out` is [wanted][count]. */
void NAME_evaluate(int64_t count, const double *points, int32_t wanted, const int32_t *which, double *out);
void NAME_jacobian(const double *point, double *matrix);
void NAME_follow(NAME_reference *cell, double end, NAME_trace *trace); /* fixed steps only; may stop short */
"""


def declarations(name: str) -> str:
    return DECLARATIONS.replace("NAME", name)
