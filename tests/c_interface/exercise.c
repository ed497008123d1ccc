/* Calls the whole interface of the model `m`, with arrays that have no room to spare, and prints the states. */
#define _GNU_SOURCE
#include <fenv.h>
#include <stdio.h>
#include <stdlib.h>

#include "m.h"

#define REQUIRE(condition) \
    if (!(condition)) return printf("line %d: %s\n", __LINE__, fault.message), 1

enum { COUNT = 133, SIZE = m_STATE_COUNT };

int main(int count, char **words)
{
    double *states = malloc(sizeof(double[COUNT][SIZE])), *held = malloc(sizeof(double[COUNT][SIZE]));
    double *stimulus = malloc(sizeof(double[COUNT])), *g = malloc(sizeof(double[COUNT]));
    double *current = malloc(sizeof(double[COUNT])), rates[SIZE];
    const cellml_options options = {.rtol = count > 1 ? atof(words[1]) : 0};
    cellml_fault fault = {"", 0, 0};
    m_solver *solver;
#ifdef __GLIBC__
    feenableexcept(FE_INVALID | FE_DIVBYZERO | FE_OVERFLOW);
#endif

    REQUIRE(cellml_index(m_states, "c.V") == m_VOLTAGE && cellml_index(m_parameters, "c.V") == -1);
    for (int i = 0; i < COUNT; i++) {
        g[i] = 1 + i / 128.0, stimulus[i] = -i / 16.0;
        REQUIRE(m_initial_state(g + i, states + i * SIZE) == CELLML_OK);
        states[i * SIZE + m_VOLTAGE] = -150 + 1.5 * i;
        for (int j = 0; j < SIZE; j++) held[j * COUNT + i] = states[i * SIZE + j];
    }
    REQUIRE(m_rates(NULL, 0, states, NULL, rates) == CELLML_OK);
    REQUIRE(m_solver_new(&options, &solver, &fault) == CELLML_OK);

    cellml_cells cells = {COUNT, held, 1, COUNT, g, 1, 0, NULL, stimulus};
    REQUIRE(m_step_held(solver, &cells, 0, 0, current, &fault) == CELLML_OK);
    REQUIRE(m_step_held(solver, &cells, 0, 0.1, current, &fault) == CELLML_OK);
    held[COUNT - 1] = __builtin_nan("");
    REQUIRE(m_step(solver, &cells, 0, 0.1, &fault) == CELLML_DIVERGED && fault.cell == COUNT - 1);
    REQUIRE(m_step(NULL, &cells, 0, 1, NULL) == CELLML_BAD_ARGUMENT && m_step(solver, NULL, 0, 1, NULL));
    REQUIRE(m_step_held(solver, &cells, 0, 1, NULL, NULL) == CELLML_BAD_ARGUMENT);

    /* Whole cycles, whole steps and a shorter one. */
    cells.states = states, cells.cell_stride = cells.state_stride = 0;
    REQUIRE(m_step(solver, &cells, 0, 0.6251, &fault) == CELLML_OK);
    for (int i = 0; i < COUNT * SIZE; i++) printf("%.17g\n", states[i]);

    m_solver_free(solver), m_solver_free(NULL);
    free(states), free(held), free(stimulus), free(g), free(current);
    return 0;
}
