// A wave along a cable of cells: dV/dt = D d2V/dx2 - I, with sealed ends.
//
// The simulator owns the potential. In each step the cells advance with it held, and give their current I.
// It prints the potential at three places as CSV, and the wave's speed on the standard error.
#include <cstdio>
#include <memory>
#include <vector>

#include "cell.h"

namespace {

const std::size_t count = 200;
const double spacing = 0.01;      // cm
const double diffusivity = 0.001; // cm2/ms
const double dt = 0.01;           // ms. Diffusion needs a shorter step than a lone cell does
const int steps_per_ms = static_cast<int>(1 / dt + 0.5);

int report(const cellml_fault &fault)
{
    std::fprintf(stderr, "error in cell %zu at t = %g: %s\n", fault.cell, fault.time, fault.message);
    return 1;
}

void diffuse(std::vector<double> &voltage, const std::vector<double> &current)
{
    double left = voltage[0];
    for (std::size_t i = 0; i < count; i++) {
        const double here = voltage[i], right = voltage[i + 1 < count ? i + 1 : i];
        voltage[i] += dt * (diffusivity / (spacing * spacing) * (left - 2 * here + right) - current[i]);
        left = here;
    }
}

} // namespace

int main()
{
    cellml_fault fault;
    cellml_options options{};
    if (dt < cell_DT) options.dt = dt;
    options.no_own_stimulus = 1;
    cell_solver *made;
    if (cell_solver_new(&options, &made, &fault) != CELLML_OK) return report(fault);
    const std::unique_ptr<cell_solver, decltype(&cell_solver_free)> solver(made, cell_solver_free);

    // One array per state, end to end.
    double start[cell_STATE_COUNT];
    cell_initial_state(nullptr, start);
    std::vector<double> states, voltage(count, start[cell_VOLTAGE]), stimulus(count), current(count), arrival(count);
    for (const double value : start) states.insert(states.end(), count, value);

    cellml_cells cells{};
    cells.count = count;
    cells.states = states.data();
    cells.cell_stride = 1;
    cells.state_stride = count;
    cells.voltage = voltage.data();
    cells.stimulus = stimulus.data();

    const std::size_t near = count / 4, middle = count / 2, far = 3 * count / 4;
    std::printf("time,near,middle,far\n");
    for (int step = 0; step < 60 * steps_per_ms; step++) {
        const double t = step * dt;
        if (step % steps_per_ms == 0) std::printf("%g,%.10g,%.10g,%.10g\n", t, voltage[near], voltage[middle], voltage[far]);
        for (std::size_t i = 0; i < 10; i++) stimulus[i] = step < steps_per_ms ? -80 : 0; // uA/uF
        if (cell_step_held(solver.get(), &cells, t, dt, current.data(), &fault) != CELLML_OK) return report(fault);
        diffuse(voltage, current);
        for (std::size_t i = 0; i < count; i++)
            if (arrival[i] == 0 && voltage[i] > -20) arrival[i] = t + dt;
    }
    if (arrival[far] == 0) std::fprintf(stderr, "no wave arrived\n");
    else std::fprintf(stderr, "%.1f cm/s\n", 1000 * spacing * static_cast<double>(far - near) / (arrival[far] - arrival[near]));
}
