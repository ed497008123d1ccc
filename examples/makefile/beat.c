/* Prints one cell's membrane potential every millisecond, as CSV. The model's own stimulus excites it. */
#include <stdio.h>

#include "cell.h"

int main(void)
{
    double state[cell_STATE_COUNT];
    const cellml_cells cells = {.count = 1, .states = state};
    cell_solver *solver;
    cellml_fault fault;

    cell_initial_state(NULL, state);
    cellml_status status = cell_solver_new(NULL, &solver, &fault);
    printf("time,%s\n", cell_states[cell_VOLTAGE].name);
    for (int t = 0; t < 500 && status == CELLML_OK; t++) {
        printf("%d,%.10g\n", t, state[cell_VOLTAGE]);
        status = cell_step(solver, &cells, t, 1, &fault);
    }
    cell_solver_free(solver);
    if (status != CELLML_OK) fprintf(stderr, "error at t = %g: %s\n", fault.time, fault.message);
    return status != CELLML_OK;
}
