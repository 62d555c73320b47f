/* One row of a matrix, times one channel of a signal. The row has three entries in `rows`: the first step
   that it reads, how many it reads, and where its coefficients begin. */
static ilc_real row_times(ilc_int row, const ilc_real *x, ilc_int stride)
{
    const ilc_int *own = rows + 3 * row;
    ilc_real sum = 0;
    for (ilc_int k = 0; k < own[1]; k++) sum += coefficients[own[2] + k] * x[(own[0] + k) * stride];
    return sum;
}
