void ilc_start(ilc_state *state, ilc_real *u)
{
    state->stopped = 0;
    for (ilc_int i = 0; i < ILC_U_SIZE; i++) u[i] = ilc_table[i];
}

int ilc_update(ilc_state *state, const ilc_real *y, ilc_real *u)
{
    (void)state;
    (void)y;
    (void)u;
    return ILC_TABLE_ALONE;
}
