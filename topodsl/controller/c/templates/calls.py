"""The functions that start a controller and step it, in C."""

CALLS = """
/* ---- Reset and step ---- */

bool ${unit}_reset(
    ${unit}_state *state, const real *u, const real *y, const real *measured)
{
?agent    return ${unit}_join(state, u, y, measured, 0u);
?agent}
?agent
?agentbool ${unit}_join(
?agent    ${unit}_state *state, const real *u, const real *y, const real *measured, uint32_t step)
?agent{
    ${unit}_memory memory; /* The arguments may point into the state, so it is written last. */

    if (!all_finite(u, INPUTS) || !all_finite(y, OUTPUTS) || !all_finite(measured, MEASURED)) {
        return false;
    }
    set_bits(&memory, sizeof memory, false);
    for (int i = 0; i < INPUTS; i++) {
        memory.rest_u[i] = given_or(u, i, ACTUATOR[i].level);
        memory.input[i].v = memory.rest_u[i];
        memory.input[i].response = memory.rest_u[i];
        memory.input[i].demand = memory.rest_u[i];
        memory.input[i].command = memory.rest_u[i];
        memory.input[i].applied = memory.rest_u[i];
        memory.input[i].mode = ACTUATOR[i].integrating ? ${NAME}_FOLLOWING : ${NAME}_LIMITED;
    }
    for (int i = 0; i < OUTPUTS; i++) {
        memory.rest_y[i] = given_or(y, i, LEVEL_Y[i]);
        memory.setpoint[i] = memory.rest_y[i];
    }
    for (int i = 0; i < MEASURED; i++) {
        memory.rest_w[i] = given_or(measured, i, LEVEL_W[i]);
        memory.awaited_w[i] = measured == NULL && (u != NULL || y != NULL);
    }
    set_bits(state, sizeof *state, false);
    state->memory = memory;
?agent    state->steps = step;
?agent    state->start = step;
?agent    for (int k = 0; k < LINKS; k++) {
?agent        state->link[k].last_start = step;
?agent        state->link[k].last_age = 1u;
?agent        state->link[k].run = SOUND_RUN;
?agent        state->link[k].quiet = LINK[k].delay; /* Until then, its sender is at rest. */
?agent    }
    return true;
}

/* Put the own signals into the sample. Returns whether all their readings are good. */
static bool take_readings(
    ${unit}_memory *memory, const real *y, const real *measured, const real *applied,
    reading *sample)
{
    bool good = all_finite(applied, INPUTS);
    for (int s = 0; s < OWN_COUNT; s++) {
        sample[s] = own_signal(memory, s, y, measured, applied);
        good = good && sample[s].known;
    }
    for (int i = 0; i < MEASURED; i++) {
        if (memory->awaited_w[i] && sample[INPUTS + OUTPUTS + i].known) {
            memory->rest_w[i] = measured[i];
            memory->awaited_w[i] = false;
        }
    }
    return good;
}

/* The flags that can be read off the memory after a step. */
static unsigned flags_of(const ${unit}_memory *memory)
{
    unsigned flags = all_finite(memory->integral, STATES) ? 0u : ${NAME}_OVERFLOW;
    for (int i = 0; i < INPUTS; i++) {
        const ${name}_input_state *input = &memory->input[i];
        if (!is_finite(&input->response) || !is_finite(&input->demand)) {
            flags |= ${NAME}_OVERFLOW;
        } else if (distance(input->command, input->demand) > 0) {
            flags |= ${NAME}_SATURATED;
        }
    }
    for (int s = 0; s < SIGNALS; s++) {
        if (memory->timed_out[s]) {
            flags |= ${NAME}_TIMED_OUT;
            flags |= s < OWN_COUNT && SIGNAL[s].kind == KIND_Y ? ${NAME}_SENSOR_LOST : 0u;
        }
    }
    return flags;
}

unsigned ${unit}_step(
    ${unit}_state *state, const real *y, const real *measured,
    const real *setpoint, const real *applied, real *u)
{
    ${unit}_memory next = state->memory; /* It is kept only if the result is finite. */
    reading sample[${UNIT}_ROOM(SIGNALS)];
    request asked[${UNIT}_ROOM(INPUTS)];
    unsigned flags = 0u;

    /* 1. Gather this sample's signals. */
    set_bits(sample, sizeof sample, false);
    if (!take_readings(&next, y, measured, applied, sample) || !all_finite(setpoint, OUTPUTS)) {
        flags |= ${NAME}_BAD_READING;
    }
?agent    flags |= take_messages(state, &next, sample);

    /* 2. Compute the inputs, and then the integrators and the filters for the next step. */
    set_bits(asked, sizeof asked, false);
    remember(&next, sample, asked);
    apply_gain(&next, asked);
    for (int i = 0; i < INPUTS; i++) {
        const ${name}_input_state *last = &state->memory.input[i];
        const real stands_at = given_or(applied, i, last->command);
        next.input[i] = next_command(&ACTUATOR[i], last, &asked[i], stands_at);
    }
    advance_states(&next, sample, y, setpoint);
    flags |= flags_of(&next);

    /* 3. Keep the result if it is finite. Whatever happened, the inputs are in their range. */
    if ((flags & ${NAME}_OVERFLOW) == 0u) {
        state->memory = next;
    }
    state->flags = flags;
    for (int i = 0; i < INPUTS; i++) {
        u[i] = clip(state->memory.input[i].command, ACTUATOR[i].low, ACTUATOR[i].high);
    }
    return flags & (${NAME}_BAD_READING | ${NAME}_LINK_DOWN | ${NAME}_OVERFLOW);
}
"""
