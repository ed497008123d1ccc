"""The C declarations that a generated library and this runtime share."""

ABI_VERSION = 2
"""Changes with `DECLARATIONS`, or with the meaning of a manifest's field."""
OLDER_VERSIONS = (1,)
"""Those that are read too. Version 2 only adds functions, and at their ends arguments and fields of structs.

A package of another version then runs on the runtime that it carries. The first packages carry none, so
version 1 must stay readable: tests/releases/ runs one.
"""

DECLARATIONS = """\
/* Dimensions are in brackets, the outermost first. [state] runs through the states in their order. Cells are
 * stored in blocks of NAME_block_size(), or of one for NAME_advance_one, and [cell] runs through whole blocks.
 * Times and states are in the units that the model was compiled to. */

/* A lookup table. With `count` 0 and one row of NaN, every cell computes directly. */
typedef struct {
    double *rows; /* [count + 1][the row's coefficients], aligned to 64 bytes; floats, in single precision */
    double low, density, count; /* the potential at which the first row starts; rows per unit of it; how many */
} NAME_table;

/* Instructions that compute some variables from a point, as for NAME_evaluate. See runtime/tapes.py. */
typedef struct {
    const int32_t *code;
    const double *numbers;
    const int32_t *states; /* [columns]: those that it reads */
    int32_t columns, results, registers;
    int32_t batch, pitch; /* the most samples that it takes at once; the doubles from one column to the next */
} NAME_tape;

/* What is recorded of one cell. `places` are times, or with fixed steps count steps from the job's origin. */
typedef struct {
    const double *places; /* [count], in rising order */
    double *states;       /* [count][state], written; or NULL */
    int64_t count, next;  /* `next` is the first sample that is not yet written, and moves on */

    const NAME_tape *tape; /* the variables, or NULL */
    int64_t cell, played;  /* `played` is the first sample whose variables are not yet written: `next`, between jobs */
    double *columns;       /* [columns + 2][pitch]: room for the states of the samples in between */
    const double *times;   /* [count] */
    double *values;        /* [results][stride], of which [count] are written */
    int64_t stride;
    double *sums;      /* NULL for samples. Else [2][results]: integrals between two places, added to; then scales */
    int64_t unsettled; /* set to 1 if an integral cannot be brought within the tolerance */
} NAME_trace;

/* A protocol's input: from times[i] on it is levels[i] + slopes[i] (t - times[i]), or absent where that is NaN. */
typedef struct NAME_signal {
    const double *times, *levels, *slopes; /* [count] each; `times` rise */
    int64_t count;                         /* at least 1 */

    const double *bends; /* [count][6]: the factors of (t - times[i])^2 to ^7, which are added; or NULL */
    const int64_t *rows; /* [count]: the one of `lines` that is added too, or -1; or NULL */
    const double *lines; /* [row][level, slope][cells] */
    int64_t cells;
    const struct NAME_signal *eased; /* the same to within the tolerance, in fewer pieces; or NULL */
} NAME_signal;

/* The sensitivities that a job takes, in a library that was built to give them. A direction is a constant or an
 * initial value. One whose sensitivities are in doubt gets a reason from 1, as runtime/sensitivities.py lists. */
typedef struct {
    double *memory;         /* [cells][NAME_sensitivity_size()], aligned to 64 bytes; zero at first, then kept */
    const int32_t *columns; /* [direction]: its place among the states and then the library's chosen constants */
    const int32_t *follows; /* [state]: 1 where the initial value is the model's, and so may follow a constant */
    const int32_t *states;  /* [state_count]: those to sample, after the library's chosen variables */
    const double *times;    /* [count], in rising order */
    double *out;            /* [variable or state][cells][count][direction], written */
    double *taken;          /* [cells]: how many samples are written */
    double *doubts;         /* [cells][direction][reason, its time]; zero at first */
    int64_t state_count, count, cells;
} NAME_sensitivities;

typedef struct NAME_arrays NAME_arrays;

/* Any number of threads may run one job at once: each claims blocks until none is left.
 * Fixed steps: steps `first` to `first + steps - 1`, where step n starts at `origin + n dt`, and the last ends
 * at `end`. Adaptive: each block tries up to `steps` steps, of at most `dt`, on its way from `origin` to `end`. */
typedef struct {
    double *states; /* [blocks][state][cell in block], aligned to 64 bytes; advanced in place */
    int64_t blocks, claimed;     /* `claimed` is the next block to take: 0 to run them all, and it moves on */
    const double *const *inputs; /* [input], in the order of the manifest's `inputs`: each [1], or [cell] */
    const int32_t *per_cell;     /* [input]: 1 where it is [cell], and else 0 */
    const NAME_table *tables;    /* [table], filled for this job's `dt` and `cycle`, or its tolerance */
    const NAME_signal *signals;  /* [signal]: the pacing, in uA/uF, and then each clamped variable */
    double origin, dt, end;      /* times, as above */
    int64_t first, steps;        /* counts of steps, as above */
    int32_t cycle, last; /* fixed steps: the steps in a cycle, or 1; 1 looks for alarms at the end too, -1 never */
    NAME_trace *trace;   /* [traces], or NULL */

    /* These are for adaptive methods. */
    double rtol, atol;  /* a step may err by `rtol` times a state, plus `atol` times its largest size so far */
    double *carry;      /* [blocks][NAME_carry_size()][cell in block], aligned; zero at first, then kept */
    int64_t call;       /* a new number sets every cell's time to `origin`; below zero, solvers are kept */
    int64_t unfinished; /* counts the blocks that have not reached `end` */
    void *const *hooks; /* functions of another library, in the order that the method's template lists */

    const int64_t *traced; /* [traces]: the cell of each trace, in rising order */
    int64_t traces;
    double *counts; /* adaptive methods: [cell][steps, rejected steps, evaluations of the rates], added to; or NULL */
    const NAME_sensitivities *sensitivities; /* or NULL */
    const double *numbers; /* those that NAME_tune has written */

    NAME_arrays *arrays;    /* only for NAME_advance_arrays */
    const uintptr_t *ahead; /* [blocks]: what to ask of the memory during each one's step; NULL for the next blocks */
    int64_t pitch;          /* the bytes from each cache line of that to the next */
    char *columns;          /* [state][cell], `pitch` bytes apart, in place of `states`: fixed steps of 4 n blocks */
} NAME_job;

/* Where a method keeps a cell's solver from one job to the next. Zero at first. */
typedef struct { double words[16]; } NAME_room;

/* One cell under error control, against which fixed steps are checked. */
typedef struct {
    double t, h;       /* its time and its next step; with 0, that is the shortest */
    double *y, *peaks; /* [state] each: its states, and the largest size that each has had */
    double *point;     /* [point], as for NAME_evaluate, with the cell's parameters; the rest is overwritten */
    const NAME_signal *signals;               /* [signal], as in a job */
    double stimulus, rtol, shortest, longest; /* in uA/uF; the relative error allowed; the limits of a step */
    int64_t tries, most_tries, stops; /* steps so far, the count at which to return, and switches met */
    const double *numbers;            /* as in a job */
} NAME_reference;

/* The earliest failure or alarm, and among those the first cell's. */
typedef struct {
    double time;
    int64_t cell; /* -1, which the caller sets: nothing happened */
    int32_t what; /* which alarm; or which state, plus an adaptive method's cause times the number of states */
} NAME_event;

/* One thread's findings: the first state that fails, with the cell's states before, and the first alarm. */
typedef struct {
    NAME_event failure, alarm;
    double *last_finite; /* [state], written with a failure */
    NAME_event *each;    /* [cell][failure, alarm]: every cell's own first, which threads share; or NULL */
} NAME_report;

typedef void NAME_work(NAME_job *job, NAME_report *report);

/* An input of a caller's cells. With neither pointer, all cells have the job's one value. */
typedef struct {
    const char *values; /* a double per cell, `stride` bytes apart */
    int64_t stride;
    const int32_t *members; /* or else the states whose sum it is, and then -1 */
} NAME_given;

/* Cells in a caller's arrays. Each thread copies them to a room of its own, `batch` blocks at a time. */
struct NAME_arrays {
    NAME_work *work;     /* NAME_advance, */
    const NAME_job *job; /* and what it is to do with each batch */
    char *states;        /* doubles, with no alignment */
    int64_t state_stride, cell_stride; /* in bytes */
    const NAME_given *input;           /* [inputs] */
    int32_t size, inputs, carry;       /* the numbers of states and of inputs; NAME_carry_size(), or 0 */
    int32_t restores;                  /* whether to scale each chain back to its sum */
    int32_t direct;                    /* whether whole batches go to the job as its `columns`, with no copy */
    double first_step;                 /* that an adaptive method tries: the third double of a carry */
    int64_t batch, claim;              /* the blocks in a batch; the batches that a thread takes at once */
    double *room;                      /* [thread][size + carry + inputs][batch][cell in block], aligned to 64 bytes */
    int64_t rooms;                     /* counts those that are taken: 0 at first */
};

int32_t NAME_carry_size(void); /* doubles per cell; adaptive methods only */
int32_t NAME_block_size(void); /* cells per block */
int64_t NAME_sensitivity_size(void); /* doubles per cell; only with sensitivities */

/* Only with tunable constants. From a value for each, or NaN for one that is to follow its formula, it writes the
 * `numbers` that other functions take. Without any, those may be NULL. */
void NAME_tune(const double *given, double *numbers);

/* Run a job. Each thread that does needs a report of its own. */
void NAME_advance(NAME_job *job, NAME_report *report);
void NAME_advance_one(NAME_job *job, NAME_report *report); /* blocks of one cell; a part of its own */

/* Reads only `arrays`, `claimed` and `blocks` of its job. The last two count cells here. */
void NAME_advance_arrays(NAME_job *job, NAME_report *report);

/* A crew is 64 bytes, zero at first, of any library. The first function runs a job, with as many as `helpers` of the
 * threads that wait in the second; `reports` is [1 + helpers]. The second returns when no job has come for about half
 * a millisecond, and then adds 1 to the crew's first int64_t. */
void NAME_share(void *crew, NAME_work *work, NAME_job *job, NAME_report *const *reports, int64_t helpers);
void NAME_serve(void *crew);

/* Only with tables. The first sets `low`, `density` and `count` of table number `which`, and returns the doubles
 * that `rows` must have. The second fills those. `dt` and `cycle` are those of the jobs that will read the table,
 * but an adaptive method reads `dt` as the relative error that a table may have. */
int64_t NAME_plan_table(int32_t which, double dt, double cycle, NAME_table *table, const double *numbers);
void NAME_fill_table(int32_t which, double dt, double cycle, NAME_table *table, const double *numbers);

/* The model's exact equations. A point is time, the states, the parameters, and each signal's level or NaN.
 *   points  [count][point]
 *   which   [wanted]: places among the rates, then the initial states, then every variable in the manifest's
 *           order, then the model's own stimulus and the time to its next switch
 *   out     [wanted][count], written */
void NAME_evaluate(int64_t count, const double *points, int32_t wanted, const int32_t *which, double *out,
                   const double *numbers);

/* The same for the variables of a tape, in vectors. `out` is [results][count]. */
void NAME_compute(const NAME_tape *tape, int64_t count, const double *points, double *out);

/* At one point, writes `matrix`, [state][state]: row i holds the derivatives of the rate of state i. */
void NAME_jacobian(const double *point, double *matrix, const double *numbers);

/* Fixed steps only. Moves the cell to the time `end`, and writes the samples of one trace, whose places are times.
 * It stops short after `most_tries`, or where a state would not be finite. */
void NAME_follow(NAME_reference *cell, double end, NAME_trace *trace);
"""


def declarations(name: str) -> str:
    return DECLARATIONS.replace("NAME", name)
