/* Times the C interface of the model `m`, for c_interface.py. */
#include <stdlib.h>
#include <time.h>

#include "m.h"

/* CPU seconds for `calls` calls of `steps` steps each, or -1. `layout`: 0 rows, 1 columns, 2 columns and held. */
double timed(size_t count, int layout, int calls, int steps)
{
    double start[m_STATE_COUNT], *states = malloc(count * sizeof start);
    double *stimulus = calloc(count, sizeof(double)), *current = calloc(count, sizeof(double));
    const cellml_cells cells = {.count = count, .states = states, .stimulus = stimulus,
                                .cell_stride = layout ? 1 : m_STATE_COUNT, .state_stride = layout ? count : 1};
    m_solver *solver;
    int failed = m_solver_new(NULL, &solver, NULL) || m_initial_state(NULL, start);
    for (size_t i = 0; i < count; i++)
        for (size_t j = 0; j < m_STATE_COUNT; j++) states[i * cells.cell_stride + j * cells.state_stride] = start[j];

    const double duration = steps * m_DT;
    const clock_t began = clock();
    for (int call = 0; call < calls && !failed; call++)
        failed = layout == 2 ? m_step_held(solver, &cells, call * duration, duration, current, NULL)
                             : m_step(solver, &cells, call * duration, duration, NULL);
    const double seconds = (double)(clock() - began) / CLOCKS_PER_SEC;
    m_solver_free(solver), free(states), free(stimulus), free(current);
    return failed ? -1 : seconds;
}
