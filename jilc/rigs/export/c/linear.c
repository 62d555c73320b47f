static void start_law(ilc_state *state) { (void)state; }

/* Any linear law: wanted = u + offset + A u + share B e. Annealing picks the matrices and the share. */
static void propose(ilc_state *state, const ilc_real *u)
{
    ilc_int row = AT(matrices, state->stage) * ILC_U_SIZE * (ILC_INPUTS + ILC_OUTPUTS);
    for (ilc_int i = 0; i < ILC_U_SIZE; i++) {
        ilc_real change = AT(offset, i), step = 0;
        for (ilc_int j = 0; j < ILC_INPUTS; j++) change += row_times(row++, u + j, ILC_INPUTS);
        for (ilc_int j = 0; j < ILC_OUTPUTS; j++) step += row_times(row++, state->error + j, ILC_OUTPUTS);
        state->wanted[i] = u[i] + (change + AT(share, state->stage) * step);
    }
}
