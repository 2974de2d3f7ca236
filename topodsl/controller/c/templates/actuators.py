"""What `Actuators` does, in C and for one input at a time."""

ACTUATORS = """
/* ---- Filters, limits and anti-windup ---- */

/* What the rest of a step hands to one input. */
typedef struct {
    real rest;        /* The input at rest. */
    real linear;      /* The gain's result, with the input at rest added. */
    real push;        /* What the integrators have added to that since the last step. */
    real jump;        /* What signals that start afresh or fade have added to it. */
    real from_filter; /* What the state of its filter adds to its response. */
    bool blind;       /* Whether its agent has lost a sensor. */
} request;

/* Whether an applied input is further from its last command than its slack. */
static bool is_astray(const actuator *a, const ${name}_input_state *last, real applied)
{
    const real gap = distance(last->command, applied);
    return gap > a->slack && gap > PRECISION * distance(applied, 0);
}

/* Tell an input that has met a limit from one that is in manual, by how it last moved. */
static ${name}_mode classify_move(
    const actuator *a, const ${name}_input_state *last, real applied)
{
    const real tiny = PRECISION * distance(applied, 0);
    const real gap = distance(last->command, applied);
    const bool astray = is_astray(a, last, applied);
    const bool still = distance(applied, last->applied) <= tiny;
    const bool closer = gap < distance(last->command, last->applied);
    const ${name}_mode was = last->mode;
    const bool at_limit = was == ${NAME}_JUST_SHORT || was == ${NAME}_LIMITED;
    const bool by_hand = was == ${NAME}_OVERRIDDEN || was == ${NAME}_MANUAL;
    ${name}_mode mode;

    if (still) {
        mode = (astray && !at_limit) ? ${NAME}_MANUAL : was;
    } else if (gap <= tiny) {
        mode = ${NAME}_FOLLOWING;
    } else if (!astray && was == ${NAME}_FOLLOWING) {
        mode = ${NAME}_JUST_SHORT;
    } else if (!astray) {
        mode = (was == ${NAME}_LIMITED) ? ${NAME}_LIMITED : ${NAME}_ROUNDING;
    } else if (closer && !(by_hand && a->integrating)) {
        /* With no integral action, an actuator that rounds must not pass for one in manual. */
        mode = ${NAME}_LIMITED;
    } else {
        mode = (was == ${NAME}_MANUAL) ? ${NAME}_MANUAL : ${NAME}_OVERRIDDEN;
    }
    return mode;
}

/* Whether an input is in manual and off its command. */
static bool is_tracking(const actuator *a, const ${name}_input_state *last, real applied)
{
    return classify_move(a, last, applied) == ${NAME}_MANUAL && is_astray(a, last, applied);
}

/* The constant command under which an input's filter would settle at u. */
static real steady_command(const actuator *a, real u, real rest)
{
    return a->filtered ? rest + a->inverse_gain * (u - rest) : u;
}

/* What the last command is remembered as. With no filter, that is the applied input. With one, the
 * command is drawn towards the steady one of the applied input, the more the further that is off.
 */
static real remembered(const actuator *a, const ${name}_input_state *last, real applied, real rest)
{
    const real tiny = PRECISION * distance(applied, 0);
    const real excess = distance(last->response, applied) - (a->slack > tiny ? a->slack : tiny);
    real share = 0;

    if (!a->filtered) {
        return applied;
    }
    if (a->integrating && is_tracking(a, last, applied)) {
        share = 1;
    } else if (excess > 0 && !a->runs_free) {
        share = excess / (excess + distance(applied, rest) + a->slack);
    }
    return last->v + share * (steady_command(a, applied, rest) - last->v);
}

/* What is withheld in this step, unless the input is blind. */
static real next_withheld(
    const actuator *a, const ${name}_input_state *last, const request *asked, real applied)
{
    const bool tracking = is_tracking(a, last, applied);
    real more;

    if (!a->integrating) {
        return FADING * (last->withheld + (tracking ? last->demand - applied : 0));
    }
    if (tracking) {
        /* Withhold all the excess, so that the command starts from the applied value. */
        more = last->v - steady_command(a, applied, asked->rest);
    } else {
        /* Anti-windup: withhold as much of the integrators' push as went past what was applied. */
        const real overlooked = clip(last->command - applied, -a->slack, a->slack);
        const real excess = (last->demand - applied - overlooked) * a->inverse_gain;
        more = last->push < 0 ? clip(excess, last->push, 0) : clip(excess, 0, last->push);
    }
    /* The integrators have made up for a signal that was missing, so its jump is withheld too. */
    return last->withheld + more + asked->jump;
}

/* One input's next command, from what is asked and what was applied of the last command. */
static ${name}_input_state next_command(
    const actuator *a, const ${name}_input_state *last, const request *asked, real applied)
{
    const real rest = asked->rest;
    /* A blind input withholds all that would move it from its safe value. */
    const real standing = is_tracking(a, last, applied) ? applied : last->command;
    const real safe = a->integrating ? standing : rest + FADING * (standing - rest);
    ${name}_input_state next;

    next.mode = classify_move(a, last, applied);
    next.push = asked->push;
    next.applied = applied;
    next.withheld = next_withheld(a, last, asked, applied);
    if (asked->blind && a->integrating) {
        next.withheld = asked->linear - steady_command(a, safe, rest);
    }

    next.v = a->integrating ? asked->linear - next.withheld : asked->linear;
    next.response = a->filtered ? rest + asked->from_filter + a->direct * (next.v - rest) : next.v;
    if (asked->blind && !a->integrating) {
        next.withheld = next.response - safe;
    }
    next.demand = a->integrating ? next.response : next.response - next.withheld;
    if (asked->blind) {
        next.demand = safe;
    }

    next.command = clip(next.demand, applied - a->rate, applied + a->rate);
    next.command = clip(next.command, a->low, a->high);
    return next;
}
"""
