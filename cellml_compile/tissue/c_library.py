"""The time loop in C: its declarations, and its library, which is built once for all models."""

from __future__ import annotations

from functools import cache, partial
from typing import Any

import cffi
from numpy.typing import NDArray

from cellml_compile.backend.toolchain import find_toolchain
from cellml_compile.pipeline.plain_library import plain_library
from cellml_compile.runtime import abi, cpu
from cellml_compile.runtime.library import opened

_DECLARATIONS = """
/* A field has a value for each node of this rank's planes, then a plane and a margin to either side. */
typedef struct tissue_loop tissue_loop;
typedef void tissue_task(tissue_loop *loop, const void *argument, int64_t part, int thread);

/* What the hook is asked to do. */
enum { TISSUE_EXCHANGE, TISSUE_DRIVE, TISSUE_TRY, TISSUE_SHOW, TISSUE_AGREE, TISSUE_GROW };
enum { TISSUE_APART = 16 }; /* between two threads' counters */

/* Nodes in line that share a `row` of weights. `index` counts the tissue's nodes, and `first` the field's. */
typedef struct { int64_t first, count, index, row; } tissue_run;

/* A mesh's rows, four at a time. Each slice of four has the columns from its start to the next slice's. */
typedef struct {
    const int64_t *starts;
    const int32_t *columns; /* [column][lane]: places in a field */
    const float *links;     /* [column][lane]: conductances */
    const double *factors;  /* [row]: one over its capacitance */
} tissue_slices;
/* The rate at each of the first `count` nodes after the margin. `out` has room for a whole last slice. */
void tissue_slice_rates(const tissue_slices *rows, int64_t count, int64_t margin, const double *x, double *out);

/* The rate at which diffusion changes each node. A piece is the runs that a thread takes at once. */
enum { TISSUE_LANES = 8 };
typedef struct {
    const tissue_run *runs;
    const int64_t *pieces;
    int64_t piece_count, neighbours;
    const int64_t *offsets; /* [neighbour] */
    const double *weights;  /* [row][neighbour] */
    /* Unless this is NULL, a row serves TISSUE_LANES nodes at a time, and has the neighbours from its start to
     * the next row's. Each has an offset, and a weight for each lane. */
    const int64_t *starts;
    const tissue_slices *slices; /* unless this is NULL, it has the rows, and each piece is one run */
    const tissue_slices *blend;  /* NULL, or what then spreads those rates, which go to the field `unblended` */
    double *unblended;
} tissue_operator;

typedef struct { double start, duration, period, count; } tissue_pulses;
typedef struct { tissue_pulses pulses; double rate; const int64_t *nodes; int64_t count; } tissue_stimulus;

/* What a group needs for local steps. A cell that sleeps takes `steps` of `dt`, once in `every` of the loop's. */
enum { TISSUE_BATCH = 128 };
typedef struct {
    int64_t every, steps;
    double dt, rise; /* `rise`: how far the potential may go up in that time */
    const cell_table *tables;
    const double *limits; /* [state]: how far each may move in that time; below 0, no cell sleeps */
    uint8_t *marks;       /* [cell]: 1 if it is awake */
    double *rooms;        /* [thread][room_size], each for a batch of cells */
    int32_t room_size, carried, inputs; /* the doubles in a cell's carry; the inputs of a job */
} tissue_long_steps;

typedef struct { const double *lengths; int32_t count, iterations; } tissue_stages; /* of one step of diffusion */
typedef struct {
    int32_t stride, has_front, group_count, pulse_count;
    const tissue_pulses *pulses; /* of all stimuli, on any rank */
    tissue_stages diffusion[2];  /* for a step, and for a stride */
    double *anchors; /* a field: a sleeper's potential when its cell was last up to date, or NaN if it is awake */
    double *rates;   /* a field: how fast a sleeper's cell changes its potential; infinite for a cell in a front */
    double *between; /* a field, if there are several stages */
} tissue_local;

/* Cells of one library. They take `steps` in a step of diffusion, or with 0 as many as they need. */
typedef struct {
    void (*advance)(cell_job *job, cell_report *report);
    const cell_job *job;
    cell_report *const *reports; /* one per thread */
    const int64_t *nodes;        /* one per lane */
    double *held;                /* the input with the potential to hold, or NULL */
    int64_t count, steps;
    int32_t width, states, voltage;
    int32_t sums_on; /* the state of a held potential is never set, and sums the charge of all steps */
    tissue_long_steps local;
} tissue_group;
typedef struct { int64_t group, first, end; } tissue_chunk; /* of blocks */

typedef struct { int64_t first, index, count; } tissue_span; /* as a run, but as long as the tissue allows */
typedef struct { double activation, repolarisation, base, peak; } tissue_beat; /* `base`: the lowest potential before */

/* Its arrays go by the tissue's nodes. */
typedef struct {
    double threshold, recovery, level; /* repolarised by the share `recovery`, or with 0 at `level` */
    double from;                       /* the time at which the maps begin */
    double *before, *low;              /* the potential when last watched; the lowest since the latest activation */
    double *floor, *ceiling;           /* while the potential stays between these, no beat changes */
    tissue_beat *first, *latest;       /* `latest` is NULL unless every beat is mapped */
    int64_t *counts, room, crowded;    /* `crowded`: some node has as many beats as there is `room` for */
    double *const *beats;              /* [room][node][activation, repolarisation] */
    const tissue_span *spans;
    const int64_t *pieces; /* a piece is the spans that a thread takes at once */
    int64_t piece_count;
    double rest, creep; /* below `rest`, `low` falls by at most `creep` in a ms. With 0 there is no such limit */
} tissue_maps;

struct tissue_loop {
    double dt, radius; /* `radius` bounds the operator's eigenvalues */
    int32_t order, holds, iterations, exchanges, strict; /* with no `iterations`, diffusion is explicit */
    double *voltage, *other, *spare, *iterates[2], *intracellular;
    int32_t (*hook)(int32_t what, double *field, double from, double to);

    tissue_operator diffusion;
    int32_t stimulus_count;
    tissue_group *groups;
    const tissue_chunk *chunks;
    const tissue_stimulus *stimuli;
    int64_t chunk_count;

    tissue_maps *maps;
    int64_t probe_steps, sampled;
    int32_t probe_count, probes_outside, lead_count;
    const double *const *leads; /* [lead][tissue's node]: weights of the potential */
    double *lead_parts;         /* [piece of the maps][lead] */
    const double *const *probes;
    double *samples;

    tissue_local *local; /* NULL for fixed steps */

    int64_t step, stop, ticks, *cell_ticks; /* [thread][TISSUE_APART]: the cells' ticks, and their local steps */
    int32_t threads, failed, broken;

    tissue_task *task;
    const void *argument;
    int64_t base, gap[8], issued, taken, done, over;
};

/* Thread 0 takes the steps up to `stop`. The others help until it is `over`. */
void tissue_work(tissue_loop *loop, int32_t thread);
void tissue_subtract_diffusion(tissue_loop *loop, const double *x, double *out, double factor);
void tissue_catch_up(tissue_loop *loop, int32_t wakes); /* the sleepers; or else only their states, for a look */
void tissue_watch_jump(tissue_loop *loop); /* after the potential has been set */
void tissue_sum_leads(tissue_loop *loop, double *sums);
double tissue_time_on(const tissue_pulses *pulses, double from, double to);
"""


def _declarations() -> str:
    return abi.declarations("cell") + _DECLARATIONS


def _source(name: str, declarations: str) -> bytes:
    from cellml_compile.backend.emit import templates

    return templates().get_template(f"{name}.c.j2").render(declarations=declarations).encode()


@cache
def interface() -> Any:
    ffi = cffi.FFI()
    ffi.cdef(_declarations())
    return ffi


def library() -> Any:
    return built("tissue", _declarations(), interface())


def built(name: str, declarations: str, ffi: Any) -> Any:
    """The library of the template with this name."""
    source = partial(_source, name, declarations)
    return _opened(plain_library(name, source, find_toolchain(), cpu.chosen_target(), {"0": 2}), ffi)


_opened = cache(opened)


def pointer(kind: str, array: NDArray[Any]) -> Any:
    """To an array's items, as C's `kind`. The caller keeps the array alive."""
    assert array.flags.c_contiguous
    return interface().cast(f"{kind} *", array.ctypes.data)
